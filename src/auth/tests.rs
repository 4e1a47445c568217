use super::key_file::FormatError;
use super::*;
use crate::wire::Tsi;

#[test]
fn only_the_signed_bytes_in_the_signed_session_pass() {
    let key = KeyPair::from_seed([1; 32]);
    let stranger = KeyPair::from_seed([2; 32]);
    let trust = Trust(vec![key.public()]);
    let plain = "<FDT-Instance><File/></FDT-Instance>";
    let signed = sign(&key, plain).into_bytes();
    assert_eq!(signed.len(), plain.len() + SIGNATURE_LENGTH);
    assert_eq!(trust.verify(Tsi(1), &signed), Ok(key.public()));
    assert_eq!(trust.verify(Tsi(2), &signed), Err(Distrust::Invalid));
    assert_eq!(trust.verify(Tsi(1), plain.as_bytes()), Err(Distrust::Unsigned));
    let foreign = sign(&stranger, plain);
    assert!(matches!(trust.verify(Tsi(1), foreign.as_bytes()), Err(Distrust::Stranger(_))));
    for index in 0..signed.len() {
        let mut changed = signed.clone();
        changed[index] ^= 1;
        assert!(trust.verify(Tsi(1), &changed).is_err(), "byte {index}");
    }
}

#[test]
fn a_secret_of_version_1_reads() {
    let secret: Secret =
        "# lab\n rqcast-secret-v1:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE= \n".parse().unwrap();
    assert_eq!(secret.0, [1; 32]);
}

#[test]
fn the_wrong_kind_of_file_is_named_and_never_quoted() {
    let super::KeyFiles { private, public } = KeyPair::generate("a b").unwrap();
    let secret = Secret::generate();
    let trust: Trust = format!("# ours\n\n{public}{}", public.replace(' ', "\t")).parse().unwrap();
    let Ok(StoredKey::Plain(pair)) = private.parse() else { panic!("it is a private key") };
    assert_eq!(trust.0, [pair.public(); 2]);
    assert_eq!(secret.parse::<StoredKey>().err(), Some(FormatError::NotAPrivateKey));
    assert_eq!(private.parse::<Secret>().err(), Some(FormatError::NotASecret));

    let error = format!("{public}{secret}").parse::<Trust>().err().unwrap().to_string();
    assert!(error.contains("line 2") && !error.contains(&secret[20..30]));
    let with_options = format!("from=\"10.0.0.1\" {public}");
    assert_eq!(with_options.parse::<Trust>().err(), Some(FormatError::Options { line: 1 }));
}

#[test]
fn trust_files_without_a_key_are_an_error_unless_nobody_may_be_trusted() {
    let directory = tempfile::tempdir().unwrap();
    let [empty, full] = ["empty", "full"].map(|name| directory.path().join(name));
    std::fs::write(&empty, "# revoked\n").unwrap();
    std::fs::write(&full, KeyPair::generate("a").unwrap().public).unwrap();
    let count = |paths: &[_], may_trust_nobody| {
        Trust::load(paths, may_trust_nobody).ok().map(|trust| trust.unwrap().0.len())
    };
    assert_eq!(count(std::slice::from_ref(&empty), false), None);
    assert_eq!(count(std::slice::from_ref(&empty), true), Some(0));
    assert_eq!(count(&[empty, full], false), Some(1));
}

fn sign(key: &KeyPair, instance: &str) -> String {
    let unsigned = Unsigned::new(instance, key.public());
    let signature = key.sign(&unsigned.message(Tsi(1)));
    unsigned.with(signature)
}
