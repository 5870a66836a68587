use std::collections::HashMap;

struct Ledger(Vec<u64>);

impl Clone for Ledger {
    #[inline(never)]
    fn clone(&self) -> Self {
        let mut copy = Vec::new();
        for entry in &self.0 {
            copy.push(*entry);
        }
        Ledger(copy)
    }
}

#[inline(never)]
fn label_all(count: usize) -> HashMap<usize, String> {
    let mut labels = HashMap::new();
    for key in 0..count {
        labels.insert(key, format!("label {key:030}"));
    }
    labels
}

fn main() {
    let ledger = Ledger(vec![1; 1000 * std::env::args().count()]).clone();
    let labels = label_all(5000);
    println!("{} {}", ledger.0.len(), labels.len());
    std::mem::forget(labels);
}
