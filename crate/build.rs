//! Links the package's archive for the target.

use std::{env, path::PathBuf, process};

const ARCHIVE: &str = "libheapsmith-rust.a";

fn refuse(why: &str) -> ! {
    eprintln!("heapsmith: {why}");
    process::exit(1)
}

/// The package's folder for the target's archive, under build/.
fn folder() -> String {
    let fact = |name: &str| env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    let (processor, libc) = (fact("ARCH"), fact("ENV"));
    if fact("OS") != "linux"
        || fact("POINTER_WIDTH") != "64"
        || fact("ENDIAN") != "little"
        || !matches!(processor.as_str(), "x86_64" | "aarch64")
        || !matches!(libc.as_str(), "gnu" | "musl")
    {
        refuse(&format!(
            "it needs Linux on x86_64 or aarch64, with glibc or musl, and the target is {}; \
             put the dependency under [target.TARGET.dependencies] for each target that has it",
            env::var("TARGET").unwrap_or_default()
        ));
    }
    match (processor.as_str(), libc.as_str()) {
        ("x86_64", "gnu") => "Release".into(),
        _ => format!("targets/{processor}-linux-{libc}"),
    }
}

fn main() {
    let folder = folder();
    let own = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
    let (copied, remedy) = match folder.as_str() {
        "Release" => (own.clone(), "run `npm run install` in the package"),
        _ => (
            own.join(&folder),
            "use a tarball that was packed with zig, or run `npm run build:targets` in a clone",
        ),
    };
    let places = [copied.join(ARCHIVE), own.join("../build").join(&folder).join(ARCHIVE)];
    let archive = places.iter().find_map(|place| place.canonicalize().ok()).unwrap_or_else(|| {
        refuse(&format!(
            "{ARCHIVE} is neither in {} nor in {}/../build/{folder}; {remedy}, or for a copy of the crate, \
             copy that file into it",
            copied.display(),
            own.display()
        ))
    });
    println!("cargo:rustc-link-search=native={}", archive.with_file_name("").display());
    println!("cargo:rustc-link-lib=static=heapsmith-rust");
    println!("cargo:rustc-env=HEAPSMITH_ARCHIVE={}", archive.display());
    println!("cargo:rerun-if-changed={}", archive.display());
}
