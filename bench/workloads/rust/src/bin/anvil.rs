#[global_allocator]
static ALLOCATOR: heapsmith::Anvil = heapsmith::Anvil;

fn main() {
    collections::main();
}
