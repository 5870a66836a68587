use std::time::Duration;

use super::{ffi, Mode};

/// One cell of the tuner's table.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// It is for requests up to this many bytes, and above half of that.
    pub size: usize,
    /// Who served them.
    pub allocator: Mode,
    /// The mean cost of a call, later page faults included.
    pub nanoseconds: f64,
    /// How often it has been measured.
    pub samples: u32,
    /// Whether [`Mode::Auto`] uses this allocator for the size now.
    pub chosen: bool,
}

/// The life of an object that has been reallocated while the monitor was on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// Counts the objects, from 1, in the order of their first reallocations.
    pub id: u64,
    /// How often it has been resized.
    pub reallocations: u64,
    /// How many of those were by `mremap`.
    pub remaps: u64,
    /// What the rest had to copy.
    pub bytes_copied: u64,
    /// The time inside its reallocations.
    pub time: Duration,
    /// Its usable size before the first.
    pub first_size: usize,
    /// The most that it has asked for.
    pub peak_size: usize,
    /// The last that it asked for.
    pub size: usize,
    /// Who holds it, or held it last.
    pub allocator: Mode,
    /// False once it has been freed.
    pub live: bool,
}

/// Requires that `fill` writes as many rows as it gives, and at most the capacity.
unsafe fn rows<Row>(capacity: usize, fill: unsafe extern "C" fn(*mut Row, usize) -> usize) -> Vec<Row> {
    let mut rows = Vec::with_capacity(capacity);
    unsafe {
        let count = fill(rows.as_mut_ptr(), capacity);
        rows.set_len(count);
    }
    rows
}

pub(super) fn table() -> Vec<Cost> {
    // SAFETY: the function fills rows as `rows` requires, each with a static name.
    let cost = |cell: ffi::Cost| Cost {
        size: cell.size,
        allocator: unsafe { Mode::from_c_name(cell.allocator) },
        nanoseconds: cell.nanoseconds,
        samples: cell.samples,
        chosen: cell.chosen != 0,
    };
    unsafe { rows(ffi::MOST_COSTS, ffi::heapsmith_rust_brug_table) }.into_iter().map(cost).collect()
}

pub(super) fn objects(most: usize) -> Vec<Object> {
    /// The live objects that the monitor follows, and the freed ones that it keeps.
    const MOST_KNOWN: usize = 16384 + 256;
    // SAFETY: as in `table`.
    let object = |row: ffi::Object| Object {
        id: row.id,
        reallocations: row.reallocations,
        remaps: row.remaps,
        bytes_copied: row.bytes_copied,
        time: Duration::from_nanos(row.nanoseconds),
        first_size: row.first_size,
        peak_size: row.peak_size,
        size: row.size,
        allocator: unsafe { Mode::from_c_name(row.allocator) },
        live: row.live != 0,
    };
    unsafe { rows(most.min(MOST_KNOWN), ffi::heapsmith_rust_brug_objects) }.into_iter().map(object).collect()
}
