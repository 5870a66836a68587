//! Finds the collection that spends longest in growing, and gives one function an allocator of its own.

use heapsmith::{Brug, Mode};

#[global_allocator]
static ALLOCATOR: Brug = Brug;

fn main() -> Result<(), heapsmith::Error> {
    Brug::set_monitor(true)?;
    let mut squares = Vec::new();
    for number in 0..10_000_000u64 {
        squares.push(number * number);
    }
    for object in Brug::objects(1) {
        println!("{} bytes in {} steps, held by {}", object.size, object.reallocations, object.allocator);
    }

    let names: Vec<String> =
        Brug::with(Mode::Anvil, || squares.iter().take(9).map(u64::to_string).collect())?;
    println!("{} names, held by {}", names.len(), Brug::owner(names[0].as_ptr()));
    Ok(())
}
