//! Counts the blocks that are off their boundary, for each way of getting one.

use heapsmith::{Anvil, Brug};
use std::alloc::{GlobalAlloc, Layout};

const SIZES: [usize; 9] = [1, 8, 9, 24, 40, 256, 512, 4096, 200_000];
/// Enough to meet every place in a run of slots.
const BLOCKS: usize = 64;

fn misaligned(heap: &dyn GlobalAlloc, get: impl Fn(Layout) -> *mut u8) -> usize {
    let mut count = 0;
    for layout in SIZES.iter().flat_map(|&size| (0..14).map(move |bits| layout_of(size, 1 << bits))) {
        let blocks: Vec<_> = (0..BLOCKS).map(|_| get(layout)).collect();
        for block in blocks {
            assert!(!block.is_null());
            count += usize::from(block as usize % layout.align() != 0);
            unsafe { heap.dealloc(block, layout) };
        }
    }
    count
}

fn layout_of(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

fn resized(heap: &dyn GlobalAlloc, from: usize, to: Layout) -> *mut u8 {
    let before = layout_of(from, to.align());
    unsafe {
        let block = heap.alloc(before);
        *block = 7;
        let moved = heap.realloc(block, before, to.size());
        assert_eq!(*moved, 7);
        moved
    }
}

fn main() {
    for (name, heap) in [("Anvil", &Anvil as &dyn GlobalAlloc), ("Brug", &Brug)] {
        let plain = misaligned(heap, |layout| unsafe { heap.alloc(layout) });
        let zeroed = misaligned(heap, |layout| unsafe { heap.alloc_zeroed(layout) });
        let moved: usize =
            [1, 100, 300_000].iter().map(|&from| misaligned(heap, |to| resized(heap, from, to))).sum();
        println!("{name}: alloc {plain}, alloc_zeroed {zeroed}, realloc {moved}");
    }
}
