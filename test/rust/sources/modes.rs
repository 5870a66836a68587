//! Prints who serves a block at the start, and in each mode that is named. The word `thread` starts one.

use heapsmith::{Brug, Mode};

#[global_allocator]
static ALLOCATOR: Brug = Brug;

fn server() -> Mode {
    Brug::owner(vec![1u8; 100].as_ptr())
}

fn main() {
    println!("{}", server());
    for word in std::env::args().skip(1) {
        if word == "thread" {
            std::thread::spawn(server).join().unwrap();
            continue;
        }
        match word.parse().and_then(|mode| Brug::with(mode, server)) {
            Ok(owner) => println!("{owner}"),
            Err(error) => println!("{error}"),
        }
    }
}
