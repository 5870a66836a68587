//! The functions of native/rust/brug.cpp, and the structs of brug.h.

use std::os::raw::{c_char, c_int};

pub const MOST_COSTS: usize = 192;

#[repr(C)]
pub struct Cost {
    pub size: usize,
    pub allocator: *const c_char,
    pub nanoseconds: f64,
    pub samples: u32,
    pub chosen: c_int,
}

#[repr(C)]
pub struct Object {
    pub id: u64,
    pub reallocations: u64,
    pub remaps: u64,
    pub bytes_copied: u64,
    pub nanoseconds: u64,
    pub first_size: usize,
    pub peak_size: usize,
    pub size: usize,
    pub allocator: *const c_char,
    pub live: c_int,
}

extern "C" {
    pub fn heapsmith_rust_brug_alloc(size: usize, align: usize) -> *mut u8;
    pub fn heapsmith_rust_brug_alloc_zeroed(size: usize, align: usize) -> *mut u8;
    pub fn heapsmith_rust_brug_dealloc(block: *mut u8);
    pub fn heapsmith_rust_brug_realloc(block: *mut u8, old_size: usize, size: usize, align: usize)
        -> *mut u8;
    pub fn heapsmith_rust_brug_trim() -> bool;
    pub fn heapsmith_rust_brug_error() -> *const c_char;
    pub fn heapsmith_rust_brug_mode() -> *const c_char;
    pub fn heapsmith_rust_brug_owner(block: *const u8) -> *const c_char;
    pub fn heapsmith_rust_brug_set_mode(mode: *const c_char) -> c_int;
    pub fn heapsmith_rust_brug_set_template(text: *const c_char) -> c_int;
    pub fn heapsmith_rust_brug_allocator(mode: *const c_char) -> c_int;
    pub fn heapsmith_rust_brug_enter_scope(allocator: c_int) -> c_int;
    pub fn heapsmith_rust_brug_save_profile(path: *const c_char) -> c_int;
    pub fn heapsmith_rust_brug_load_profile(path: *const c_char) -> c_int;
    pub fn heapsmith_rust_brug_set_monitor(on: c_int) -> c_int;
    pub fn heapsmith_rust_brug_table(costs: *mut Cost, capacity: usize) -> usize;
    pub fn heapsmith_rust_brug_objects(objects: *mut Object, capacity: usize) -> usize;
}

/// From here Brug finds the package's copies of jemalloc, mimalloc and tcmalloc.
#[no_mangle]
extern "C" fn heapsmith_rust_archive() -> *const c_char {
    concat!(env!("HEAPSMITH_ARCHIVE"), "\0").as_ptr().cast()
}
