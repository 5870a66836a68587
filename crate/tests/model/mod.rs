//! Seeded calls of every kind, size and alignment, with the contents checked against a model.

use std::alloc::{GlobalAlloc, Layout};
use std::{slice, thread};

struct Block {
    start: usize,
    layout: Layout,
    byte: u8,
}

impl Block {
    fn holds(&self, length: usize, byte: u8) -> bool {
        let bytes = unsafe { slice::from_raw_parts(self.start as *const u8, length) };
        bytes.iter().step_by(61).chain(bytes.last()).all(|&each| each == byte)
    }
}

fn run(heap: &impl GlobalAlloc, seed: u64, blocks: &mut [Option<Block>]) {
    let mut state = seed.wrapping_mul(0x9E37_79B9_7F4A_7C15) | 1;
    let mut below = |bound: usize| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        (state >> 16) as usize % bound
    };
    for _ in 0..600 {
        let bits = below(23);
        let size = 1 + below(1 << bits);
        let place = below(blocks.len());
        let mut block = match blocks[place].take() {
            None => {
                let layout =
                    Layout::from_size_align(size, 1 << [0, 3, 4, 5, 6, 12, 13, 21][below(8)]).unwrap();
                let zeroed = below(2) == 0;
                let start = unsafe {
                    if zeroed {
                        heap.alloc_zeroed(layout)
                    } else {
                        heap.alloc(layout)
                    }
                };
                let block = Block { start: start as usize, layout, byte: 0 };
                assert!(!start.is_null() && (!zeroed || block.holds(size, 0)), "seed {seed}, {layout:?}");
                block
            }
            Some(old) if below(4) == 0 => {
                assert!(old.holds(old.layout.size(), old.byte), "seed {seed}, {:?}", old.layout);
                unsafe { heap.dealloc(old.start as *mut u8, old.layout) };
                continue;
            }
            Some(old) => {
                let start = unsafe { heap.realloc(old.start as *mut u8, old.layout, size) } as usize;
                let layout = Layout::from_size_align(size, old.layout.align()).unwrap();
                let block = Block { start, layout, byte: old.byte };
                assert!(
                    start != 0 && block.holds(size.min(old.layout.size()), old.byte),
                    "seed {seed}, {layout:?}"
                );
                block
            }
        };
        assert_eq!(block.start % block.layout.align(), 0, "seed {seed}, {:?}", block.layout);
        block.byte = 1 + below(255) as u8;
        unsafe { (block.start as *mut u8).write_bytes(block.byte, size) };
        blocks[place] = Some(block);
    }
}

/// Three threads at a time, each of which goes on with the blocks of one that has ended.
pub fn check(heap: &(impl GlobalAlloc + Sync), seed: u64) {
    let mut blocks: Vec<Option<Block>> = (0..48).map(|_| None).collect();
    for round in 0..2 {
        thread::scope(|scope| {
            for (own, number) in blocks.chunks_mut(16).zip(0..) {
                scope.spawn(move || run(heap, 100 * seed + 10 * round + number, own));
            }
        });
    }
    for block in blocks.into_iter().flatten() {
        unsafe { heap.dealloc(block.start as *mut u8, block.layout) };
    }
}

pub fn check_refusal() {
    let mut bytes = vec![7u8; 1 << 20];
    assert!(bytes.try_reserve_exact(1 << 60).is_err());
    assert!(bytes.iter().all(|&byte| byte == 7));
}

/// Children must find the heap unlocked, though another thread is always in it.
pub fn check_forks() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    extern "C" {
        fn fork() -> i32;
        fn alarm(seconds: u32) -> u32;
        fn waitpid(child: i32, status: *mut i32, options: i32) -> i32;
        fn _exit(status: i32) -> !;
    }
    let churn = || drop((1..40).map(|step| Vec::<u8>::with_capacity(step * 30_000)).collect::<Vec<_>>());
    let done = AtomicBool::new(false);
    let statuses: Vec<i32> = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                churn()
            }
        });
        let status = |_| unsafe {
            let child = fork();
            if child == 0 {
                alarm(20);
                churn();
                _exit(0);
            }
            let mut status = -1;
            waitpid(child, &mut status, 0);
            status
        };
        let statuses = (0..50).map(status).collect();
        done.store(true, Relaxed);
        statuses
    });
    assert_eq!(statuses, [0; 50]);
}
