#[global_allocator]
static ALLOCATOR: heapsmith::Brug = heapsmith::Brug;

fn main() {
    collections::main();
}
