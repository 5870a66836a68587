#![cfg(all(target_arch = "x86_64", target_env = "gnu"))]

mod model;

use std::sync::{Mutex, MutexGuard};
use std::{env, fs, panic, process, thread};

use heapsmith::{Brug, Mode};

#[global_allocator]
static ALLOCATOR: Brug = Brug;

/// The mode belongs to the whole program, so tests take turns.
fn in_mode(mode: Mode) -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    Brug::set_mode(mode).unwrap();
    turn
}

fn server() -> Mode {
    Brug::owner(vec![0u8; 100].as_ptr())
}

#[test]
fn follows_the_model_in_each_mode() {
    let modes = [Mode::Plain, Mode::Glibc, Mode::Anvil, Mode::Mremap, Mode::Template, Mode::Auto];
    for (mode, seed) in modes.into_iter().zip(1..) {
        let _turn = in_mode(mode);
        assert_eq!(Brug::mode(), mode);
        model::check(&Brug, seed);
        model::check_refusal();
        model::check_forks();
    }
}

#[test]
fn scopes_nest_stay_on_their_thread_and_end_in_a_panic() {
    let _turn = in_mode(Mode::Plain);
    let inside = Brug::with(Mode::Anvil, || {
        [Brug::with(Mode::Mremap, server).unwrap(), server(), thread::spawn(server).join().unwrap()]
    });
    assert_eq!(inside, Ok([Mode::Mremap, Mode::Anvil, Mode::Plain]));
    assert!(panic::catch_unwind(|| Brug::with(Mode::Anvil, || panic::resume_unwind(Box::new(())))).is_err());
    assert_eq!(server(), Mode::Plain);
}

#[test]
fn a_bad_template_is_refused_and_the_old_one_stands() {
    let _turn = in_mode(Mode::Template);
    Brug::set_template("0-1K:anvil,1K-:mremap").unwrap();
    let why = |template| Brug::set_template(template).unwrap_err().to_string();
    assert!(why("0-1K:glibc,2K-:mremap").contains("gap"));
    assert!(why("0-:glibc\0").contains("NUL"));
    assert_eq!(server(), Mode::Anvil);
}

#[test]
fn modes_are_read_from_text() {
    assert_eq!(" Auto".parse(), Ok(Mode::Auto));
    assert!("hoard".parse::<Mode>().unwrap_err().to_string().contains("expected one of plain, glibc"));
}

#[test]
fn the_monitor_tells_a_life() {
    let _turn = in_mode(Mode::Plain);
    Brug::set_monitor(true).unwrap();
    let mut bytes = vec![1u8; 4096];
    while bytes.len() < 16 << 20 {
        bytes.resize(2 * bytes.len(), 1);
    }
    let life = || Brug::objects(usize::MAX).into_iter().find(|object| object.peak_size == 16 << 20).unwrap();
    assert_eq!((life().reallocations, life().allocator, life().live), (12, Mode::Mremap, true));
    assert!(life().bytes_copied < 4 << 20);
    drop(bytes);
    assert!(!life().live);
    assert!(Brug::objects(0).is_empty());
    Brug::set_monitor(false).unwrap();
}

#[test]
fn auto_follows_a_profile_and_saves_one() {
    let _turn = in_mode(Mode::Auto);
    let path = env::temp_dir().join(format!("heapsmith-profile-{}", process::id()));
    assert!(Brug::load_profile(&path).unwrap_err().to_string().contains("No such file"));
    fs::write(&path, "brug-profile 1\n128 glibc 1 500 chosen\nend\n").unwrap();
    Brug::load_profile(&path).unwrap();
    assert!(Brug::table()
        .iter()
        .any(|cost| (cost.size, cost.allocator, cost.chosen) == (128, Mode::Glibc, true)));
    assert!((0..5000).filter(|_| server() == Mode::Glibc).count() > 3000);
    fs::remove_file(&path).unwrap();
    Brug::save_profile(&path).unwrap();
    assert!(fs::read_to_string(&path).unwrap().contains("\n128 glibc "));
    fs::remove_file(&path).unwrap();
}
