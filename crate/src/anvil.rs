use std::alloc::{GlobalAlloc, Layout};

// native/rust/anvil.cpp
extern "C" {
    fn heapsmith_rust_anvil_alloc(size: usize, align: usize) -> *mut u8;
    fn heapsmith_rust_anvil_alloc_zeroed(size: usize, align: usize) -> *mut u8;
    fn heapsmith_rust_anvil_dealloc(block: *mut u8);
    fn heapsmith_rust_anvil_realloc(block: *mut u8, old_size: usize, size: usize, align: usize) -> *mut u8;
    fn heapsmith_rust_anvil_trim() -> bool;
    fn heapsmith_rust_anvil_usage(usage: *mut Usage);
    fn heapsmith_rust_anvil_owns(block: *const u8) -> bool;
}

/// Heapsmith's general allocator.
///
/// It reads its `ANVIL_` variables at its first use, and `heapsmith stats` can look into it. It starts no
/// thread, so free memory goes back during later calls; call [`Anvil::trim`] before a long sleep.
#[derive(Clone, Copy, Debug, Default)]
pub struct Anvil;

/// What [`Anvil`] holds, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Usage {
    /// The usable bytes of the live blocks. Free ones in the caches of other threads count too.
    pub live: usize,
    /// Free memory that is held for later blocks.
    pub kept: usize,
    /// All that has been given back to the system since the start.
    pub returned: usize,
}

impl Anvil {
    /// What is live, kept and returned now.
    pub fn usage() -> Usage {
        let mut usage = Usage::default();
        // SAFETY: `Usage` has the layout of the C++ struct, which the function adds to.
        unsafe { heapsmith_rust_anvil_usage(&mut usage) };
        usage
    }

    /// Gives the free memory of all threads back to the system. Returns whether there was any.
    pub fn trim() -> bool {
        // SAFETY: it is thread-safe, and touches no live block.
        unsafe { heapsmith_rust_anvil_trim() }
    }

    /// Whether Anvil made the live block that starts at `block`.
    pub fn owns<T: ?Sized>(block: *const T) -> bool {
        // SAFETY: it looks the address up, and never reads from it.
        unsafe { heapsmith_rust_anvil_owns(block.cast()) }
    }
}

// SAFETY: the functions are thread-safe, never unwind, honour every alignment, and give null on failure, with
// the old block intact.
unsafe impl GlobalAlloc for Anvil {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { heapsmith_rust_anvil_alloc(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { heapsmith_rust_anvil_alloc_zeroed(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { heapsmith_rust_anvil_dealloc(block) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { heapsmith_rust_anvil_realloc(block, layout.size(), size, layout.align()) }
    }
}
