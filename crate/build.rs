//! Links the archive that Heapsmith's install step builds.

use std::{env, path::PathBuf, process};

const ARCHIVE: &str = "libheapsmith-rust.a";

fn refuse(why: &str) -> ! {
    eprintln!("heapsmith: {why}");
    process::exit(1)
}

fn main() {
    let target = env::var("TARGET").unwrap_or_default();
    if !(target.starts_with("x86_64-") && target.ends_with("-linux-gnu")) {
        refuse(&format!(
            "it needs x86_64 Linux with glibc, and the target is {target}; \
             put the dependency under [target.x86_64-unknown-linux-gnu.dependencies]"
        ));
    }
    let own = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let places = [own.join(ARCHIVE), own.join("../build/Release").join(ARCHIVE)];
    let archive = places.iter().find_map(|place| place.canonicalize().ok()).unwrap_or_else(|| {
        refuse(&format!(
            "{ARCHIVE} is neither in {0} nor in {0}/../build/Release; run `npm run install` in the \
             package, or for a copy of the crate, copy that file into it",
            own.display()
        ))
    });
    println!("cargo:rustc-link-search=native={}", archive.with_file_name("").display());
    println!("cargo:rustc-link-lib=static=heapsmith-rust");
    println!("cargo:rustc-env=HEAPSMITH_ARCHIVE={}", archive.display());
    println!("cargo:rerun-if-changed={}", archive.display());
}
