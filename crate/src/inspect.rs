//! What `heapsmith stats`, `set` and `snapshot` do, from inside the program.

use std::fs::File;
use std::io::{Error, ErrorKind, Result};
use std::mem::{size_of, MaybeUninit};
use std::os::unix::io::AsRawFd;

use crate::Anvil;

// native/rust/anvil.cpp
extern "C" {
    fn heapsmith_rust_anvil_stats(stats: *mut Stats, size: usize) -> i32;
    fn heapsmith_rust_anvil_write_stats(file: i32) -> i32;
    fn heapsmith_rust_anvil_write_snapshot(file: i32) -> i32;
    fn heapsmith_rust_anvil_set(key: *const u8, key_length: usize, value: *const u8, length: usize) -> i32;
}

const ENOENT: i32 = 2;
const EINVAL: i32 = 22;
const ENODATA: i32 = 61;

/// The blocks of one size class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[non_exhaustive]
pub struct SizeClass {
    /// Of each block.
    pub size: usize,
    /// 1 if the blocks are of no class: they are up to `size`, and above half of it.
    pub is_span: usize,
    /// How many there are.
    pub live_blocks: usize,
    /// Their usable bytes.
    pub live_bytes: usize,
    /// Those of them that are resident.
    pub resident_bytes: usize,
    /// Free and resident between them.
    pub gap_bytes: usize,
    /// Free in threads' caches.
    pub cache_bytes: usize,
}

/// The parts of RSS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[non_exhaustive]
pub struct Resident {
    /// In the program's blocks.
    pub live_bytes: usize,
    /// Free, between those.
    pub gap_bytes: usize,
    /// Free, in threads' caches.
    pub cache_bytes: usize,
    /// Free, and fit for later blocks.
    pub warm_bytes: usize,
    /// The heap's own records.
    pub record_bytes: usize,
    /// Code and mapped files.
    pub file_bytes: usize,
    /// Shared memory.
    pub shared_bytes: usize,
    /// Stacks, mappings, and what C code has from `malloc`.
    pub other_bytes: usize,
}

/// Where the process's memory is: `struct anvil_stats` of `<heapsmith/anvil.h>`.
#[derive(Clone, Debug)]
#[repr(C)]
#[non_exhaustive]
pub struct Stats {
    /// Of the whole process.
    pub rss_bytes: usize,
    /// In the program's blocks, resident or not.
    pub live_bytes: usize,
    /// Free and resident.
    pub kept_bytes: usize,
    /// Given back to the system since the start.
    pub returned_bytes: usize,
    /// The most that has been in spans.
    pub peak_bytes: usize,
    /// The parts of `rss_bytes`.
    pub resident: Resident,
    /// 1 if the kernel would not say which pages are resident.
    pub is_estimated: usize,
    /// Of the whole process.
    pub swap_bytes: usize,
    /// Of the heap, in huge pages.
    pub huge_page_bytes: usize,
    /// Of the whole process.
    pub threads: usize,
    /// Those of them that have a cache.
    pub thread_caches: usize,
    helper: usize,
    /// The nearest limit of the cgroup; 0 for none, or if it has not been read.
    pub cgroup_limit: usize,
    /// What was left before it, at the last reading.
    pub cgroup_room: usize,
    /// The setting `warm-ms`.
    pub warm_ms: usize,
    /// The setting `soft-limit`, or 0.
    pub soft_limit: usize,
    /// The setting `huge-pages`: 1 or 0.
    pub huge_pages: usize,
    /// The setting `sample`, or 0.
    pub sample: usize,
    is_checking: usize,
    /// From `heapsmith set` and `trim`.
    pub waiting_requests: usize,
    /// The sampled blocks that are live.
    pub samples: usize,
    /// What their stacks take.
    pub sampler_bytes: usize,
    /// Written as a limit came near.
    pub dumps: usize,
    /// 0 without `ANVIL_DUMP_DIR`, 1 with it, and 2 if the last use of it has failed.
    pub dumping: usize,
    size_class_count: usize,
    size_classes: [SizeClass; 256],
}

impl Stats {
    /// Those that hold anything.
    pub fn size_classes(&self) -> &[SizeClass] {
        &self.size_classes[..self.size_class_count]
    }
}

fn outcome(error: i32) -> Result<()> {
    match error {
        0 => Ok(()),
        _ => Err(Error::from_raw_os_error(error)),
    }
}

impl Anvil {
    /// What `heapsmith stats` shows. It reads all of the heap's records, so [`Anvil::usage`] is far quicker.
    pub fn stats() -> Result<Box<Stats>> {
        // SAFETY: `Stats` has only integers, for which zeroes will do; and it has the layout of the C struct.
        unsafe {
            let mut stats: Box<Stats> = Box::new(MaybeUninit::zeroed().assume_init());
            outcome(heapsmith_rust_anvil_stats(&mut *stats, size_of::<Stats>()))?;
            Ok(stats)
        }
    }

    /// The same in JSON, which `heapsmith stats --from` shows.
    pub fn write_stats(file: &File) -> Result<()> {
        // SAFETY: it only writes to the descriptor.
        outcome(unsafe { heapsmith_rust_anvil_write_stats(file.as_raw_fd()) })
    }

    /// Changes `warm-ms`, `soft-limit`, `huge-pages` or `sample`, to a value that its variable would take.
    pub fn set(key: &str, value: &str) -> Result<()> {
        let refuse = |why: String| Err(Error::new(ErrorKind::InvalidInput, why));
        // SAFETY: it reads that many bytes of each, and keeps neither.
        match unsafe { heapsmith_rust_anvil_set(key.as_ptr(), key.len(), value.as_ptr(), value.len()) } {
            ENOENT => refuse(format!("expected warm-ms, soft-limit, huge-pages or sample, received {key:?}")),
            EINVAL => refuse(format!("{key}: expected what its ANVIL_ variable takes, received {value:?}")),
            error => outcome(error),
        }
    }

    /// Writes the sampled blocks with their stacks, for `heapsmith profile` and `diff`.
    pub fn write_snapshot(file: &File) -> Result<()> {
        // SAFETY: it only writes to the descriptor.
        match unsafe { heapsmith_rust_anvil_write_snapshot(file.as_raw_fd()) } {
            ENODATA => Err(Error::new(ErrorKind::Other, "no samples are taken; set `sample` to 512K first")),
            error => outcome(error),
        }
    }
}
