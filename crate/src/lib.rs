//! Heapsmith's allocators as Rust's global allocator, linked statically.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: heapsmith::Anvil = heapsmith::Anvil;
//!
//! let numbers: Vec<u64> = (0..1_000_000).collect();
//! assert!(heapsmith::Anvil::usage().live >= 8 * numbers.len());
//! ```
//!
//! [`Anvil`] is the general allocator, and needs nothing more. [`Brug`] keeps the system's `malloc` for small
//! blocks and grows large ones without copying. It also has [modes](Mode) that bring in other allocators,
//! [scopes](Brug::with) for one function, and a [monitor](Brug::set_monitor), after Weng, Uta and
//! Rellermeyer, "Brug: An Adaptive Memory (Re-)Allocator" (CCGrid 2024).
//!
//! Either serves Rust's allocations alone: C code in the program keeps its `malloc`. `Anvil` is for Linux on
//! x86_64 and aarch64, with glibc or musl; `Brug` only for x86_64 with glibc.

#![warn(missing_docs, unsafe_op_in_unsafe_fn)]

mod anvil;
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
mod brug;
mod inspect;

pub use anvil::{Anvil, Usage};
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
pub use brug::{Brug, Cost, Error, Mode, Object, Scope, Warning};
pub use inspect::{Resident, SizeClass, Stats};
