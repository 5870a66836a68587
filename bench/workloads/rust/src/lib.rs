//! The collections of the Brug paper. Each program in bin/ runs them on one global allocator:
//!
//! ```text
//! PROGRAM NAME COUNT
//! ```
//!
//! A collection is filled with COUNT items, read and dropped, twice, so that an allocator's reuse counts too.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};
use std::{env, process};

/// One at a time, so that no collection learns its size in advance.
fn filled<Collection: Default>(count: u64, add: impl Fn(&mut Collection, u64, u64)) -> Collection {
    let mut collection = Collection::default();
    let mut random = 88172645463325252u64;
    for index in 0..count {
        random ^= random << 13;
        random ^= random >> 7;
        random ^= random << 17;
        add(&mut collection, index, random);
    }
    collection
}

fn sum<'a>(items: impl IntoIterator<Item = &'a u64>) -> u64 {
    items.into_iter().fold(0, |sum, item| sum.wrapping_add(*item))
}

fn checksum_of(name: &str, count: u64) -> Option<u64> {
    Some(match name {
        "vec-integers" => {
            let numbers = filled(count, |all: &mut Vec<u32>, index, _| all.push(index as u32));
            numbers.iter().map(|&number| u64::from(number)).sum()
        }
        "vec-pages" => {
            let pages =
                filled(count, |all: &mut Vec<[u8; 4096]>, index, _| all.push([index as u8 | 1; 4096]));
            pages.iter().map(|page| u64::from(page[4095])).sum()
        }
        "vec-deque" => sum(&filled(count, |all: &mut VecDeque<_>, _, item| all.push_back(item))),
        "linked-list" => sum(&filled(count, |all: &mut LinkedList<_>, _, item| all.push_back(item))),
        "hash-map" => {
            sum(filled(count, |all: &mut HashMap<_, _>, index, key| _ = all.insert(key, index)).values())
        }
        "btree-map" => {
            sum(filled(count, |all: &mut BTreeMap<_, _>, index, key| _ = all.insert(key, index)).values())
        }
        "hash-set" => sum(&filled(count, |all: &mut HashSet<_>, _, key| _ = all.insert(key))),
        "btree-set" => sum(&filled(count, |all: &mut BTreeSet<_>, _, key| _ = all.insert(key))),
        "binary-heap" => sum(&filled(count, |all: &mut BinaryHeap<_>, _, item| all.push(item))),
        _ => return None,
    })
}

pub fn main() {
    let words: Vec<String> = env::args().skip(1).collect();
    for _ in 0..2 {
        let checksum = match words.as_slice() {
            [name, count] => count.parse().ok().and_then(|count| checksum_of(name, count)),
            _ => None,
        };
        match checksum {
            Some(checksum) => println!("{checksum}"),
            None => {
                eprintln!("expected the name of a collection and a count, received {words:?}");
                process::exit(2);
            }
        }
    }
}
