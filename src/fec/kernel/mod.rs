//! The vector code, chosen at run time.
//!
//! Everything that touches symbol data is an [`Operation`](vector::Operation), written once in safe
//! code over the [`Vector`](vector::Vector) trait. A *back end* implements that trait for one
//! instruction set, and intrinsics appear nowhere else. A [`Kernel`] is one back end that this
//! processor has. Each file imports only from the rows above it:
//!
//! | File | Holds |
//! |---|---|
//! | `vector`, `strips` | The two traits, and the division of a symbol into strips |
//! | `nibbles` | The table of products that AVX2 and NEON look up |
//! | `registers` | One strip of one symbol, as a value |
//! | `operations`, `product`, `tiles` | The work on symbol data |
//! | `portable`, `x86`, `neon` | The back ends |
//! | `dispatch` | [`Kernel`], which picks a back end and runs operations on it |
//!
//! # Adding a kernel
//!
//! 1. Write a file beside `x86.rs`, and declare it below for its `target_arch`. It needs a token
//!    type with `detect` and `run`, and `impl Vector` for it. `neon.rs` is the one to follow for
//!    instructions that look bytes up in a table of 16. The file allows `unsafe_code` for itself.
//! 2. In `dispatch.rs`, add a variant to `Backend`, and name it in `Backend::detect`,
//!    `Backend::properties` and `Backend::run`.
//!
//! The tests and the benchmark take their kernels from [`Kernel::available`], so they need no change.

mod dispatch;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod nibbles;
mod operations;
mod portable;
mod product;
mod registers;
mod strips;
#[cfg(target_arch = "x86_64")]
mod tiles;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use dispatch::Kernel;
pub(super) use operations::{Emit, Replay, ScaledRow, Spread};

#[cfg(test)]
mod tests;
