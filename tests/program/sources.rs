//! Sources that change, vanish, or cannot be read.
