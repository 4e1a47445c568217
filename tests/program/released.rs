//! What the first release stored and sent.
