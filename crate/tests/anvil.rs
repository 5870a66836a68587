mod model;

use heapsmith::Anvil;

#[global_allocator]
static ALLOCATOR: Anvil = Anvil;

#[test]
fn follows_the_model() {
    (1..4).for_each(|seed| model::check(&Anvil, seed));
}

#[test]
fn refuses_too_much_and_loses_nothing() {
    model::check_refusal();
}

#[test]
fn serves_forked_children() {
    model::check_forks();
}

#[test]
fn tells_what_it_holds_and_gives_it_back() {
    let bytes = vec![1u8; 256 << 20];
    let during = Anvil::usage();
    assert!(Anvil::owns(bytes.as_ptr()) && !Anvil::owns(&during));
    assert!(during.live >= bytes.len());
    drop(bytes);
    Anvil::trim();
    assert!(Anvil::usage().returned - during.returned >= 128 << 20);
}
