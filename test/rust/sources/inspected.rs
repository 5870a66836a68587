use std::fs::File;
use std::io::ErrorKind;

use heapsmith::Anvil;

#[global_allocator]
static ALLOCATOR: Anvil = Anvil;

#[inline(never)]
fn make_rows() -> Vec<Vec<u8>> {
    let mut rows = Vec::new();
    while rows.len() < 32_000 {
        rows.push(vec![1; 1000]);
    }
    rows
}

fn main() {
    assert_eq!(Anvil::set("colour", "1").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(Anvil::set("sample", "1").unwrap_err().kind(), ErrorKind::InvalidInput);
    let file = File::create("own.trace").unwrap();
    assert!(Anvil::write_snapshot(&file).unwrap_err().to_string().contains("set `sample`"));
    Anvil::set("sample", "16K").unwrap();
    Anvil::set("soft-limit", "1G").unwrap();
    let rows = make_rows();
    let stats = Anvil::stats().unwrap();
    assert_eq!((stats.sample, stats.soft_limit, stats.threads), (16 << 10, 1 << 30, 1));
    assert!(stats.size_classes().iter().any(|each| each.size == 1024 && each.live_blocks > 25_000));
    Anvil::write_snapshot(&file).unwrap();
    Anvil::write_stats(&File::create("own.json").unwrap()).unwrap();
    for _ in std::io::stdin().lines() {
        println!("{}", rows.len());
    }
}
