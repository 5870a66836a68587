fn main() {
    collections::main();
}
