//! Finding zeros, at the speed of memory.

/// Bytes are compared with these, which the C library does with vector instructions.
static ZEROS: [u8; 256] = [0; 256];

pub(crate) fn are_all(bytes: &[u8]) -> bool {
    bytes.chunks(ZEROS.len()).all(|piece| piece == &ZEROS[..piece.len()])
}

pub(crate) fn count_leading(bytes: &[u8]) -> usize {
    let pieces = bytes.chunks_exact(ZEROS.len()).take_while(|&piece| piece == ZEROS).count();
    let whole = pieces * ZEROS.len();
    whole + bytes[whole..].iter().take_while(|&&byte| byte == 0).count()
}

pub(crate) fn count_trailing(bytes: &[u8]) -> usize {
    let pieces = bytes.rchunks_exact(ZEROS.len()).take_while(|&piece| piece == ZEROS).count();
    let whole = pieces * ZEROS.len();
    let rest = &bytes[..bytes.len() - whole];
    whole + rest.iter().rev().take_while(|&&byte| byte == 0).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_counted_up_to_the_first_and_from_the_last_other_byte() {
        for position in [0, 1, 255, 256, 257, 998, 999] {
            let mut bytes = [0; 1000];
            assert!(are_all(&bytes));
            bytes[position] = 1;
            assert!(!are_all(&bytes));
            assert_eq!(count_leading(&bytes), position);
            assert_eq!(count_trailing(&bytes), 999 - position);
        }
    }
}
