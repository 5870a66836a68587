mod ffi;
mod mode;
mod reports;

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, CString};
use std::fmt;
use std::marker::PhantomData;
use std::os::raw::{c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use mode::Mode;
pub use reports::{Cost, Object};

/// The adaptive allocator: the system's `malloc` for small blocks, and mappings that grow without copying for
/// large ones, until a [`Mode`] says otherwise.
///
/// ```
/// use heapsmith::{Brug, Mode};
///
/// #[global_allocator]
/// static ALLOCATOR: Brug = Brug;
///
/// Brug::set_template("0-64K:anvil,64K-:mremap")?;
/// Brug::set_mode(Mode::Template)?;
/// let mut bytes = vec![1u8; 100];
/// assert_eq!(Brug::owner(bytes.as_ptr()), Mode::Anvil);
/// bytes.resize(1 << 20, 2);
/// assert_eq!(Brug::owner(bytes.as_ptr()), Mode::Mremap);
/// # Ok::<(), heapsmith::Error>(())
/// ```
///
/// It reads the `BRUG_*` settings at its first use, and starts no thread. Its functions change only how
/// `Brug` serves, and so do nothing for a program whose global allocator is another.
#[derive(Clone, Copy, Debug, Default)]
pub struct Brug;

/// Why a call has changed nothing, and the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

/// Says that a mode goes on without an allocator that could not be loaded.
pub type Warning = String;

/// Puts its thread back in the mode that it had, when it is dropped. See [`Brug::scope`].
#[derive(Debug)]
#[must_use = "the scope ends when this is dropped"]
pub struct Scope {
    outer: c_int,
    stays_on_its_thread: PhantomData<*const ()>,
}

fn last_message() -> String {
    // SAFETY: it is a C string of this thread's, and allocating does not change it.
    unsafe { CStr::from_ptr(ffi::heapsmith_rust_brug_error()) }.to_string_lossy().into_owned()
}

fn checked(status: c_int) -> Result<c_int, Error> {
    if status < 0 {
        Err(Error(last_message()))
    } else {
        Ok(status)
    }
}

/// Requires a function that only reads its C string.
unsafe fn call_with(
    text: &[u8],
    function: unsafe extern "C" fn(*const c_char) -> c_int,
) -> Result<(), Error> {
    let text = CString::new(text).map_err(|_| Error("expected text with no NUL byte".into()))?;
    checked(unsafe { function(text.as_ptr()) }).map(drop)
}

// SAFETY, for every call below: the functions are thread-safe, take any value, and give static C strings.
impl Brug {
    /// Sets the mode of the whole program. Blocks that exist move to it when they are next resized.
    pub fn set_mode(mode: Mode) -> Result<Option<Warning>, Error> {
        checked(unsafe { ffi::heapsmith_rust_brug_set_mode(mode.c_name()) })?;
        Ok(Some(last_message()).filter(|warning| !warning.is_empty()))
    }

    /// The mode of the whole program.
    pub fn mode() -> Mode {
        unsafe { Mode::from_c_name(ffi::heapsmith_rust_brug_mode()) }
    }

    /// Sets what [`Mode::Template`] does: up to 16 entries `FROM-TO:ALLOCATOR`, which take the sizes above
    /// `FROM` and up to `TO`. The preset is the paper's, `0-4K:jemalloc,4K-64K:glibc,64K-:mremap`.
    pub fn set_template(template: &str) -> Result<(), Error> {
        unsafe { call_with(template.as_bytes(), ffi::heapsmith_rust_brug_set_template) }
    }

    /// Runs one function in a mode, on this thread alone. What it allocates may outlive it.
    ///
    /// ```
    /// # use heapsmith::{Brug, Mode};
    /// # #[global_allocator] static ALLOCATOR: Brug = Brug;
    /// let name = Brug::with(Mode::Anvil, || String::from("made in a scope"))?;
    /// assert_eq!(Brug::owner(name.as_ptr()), Mode::Anvil);
    /// # Ok::<(), heapsmith::Error>(())
    /// ```
    pub fn with<Value>(mode: Mode, function: impl FnOnce() -> Value) -> Result<Value, Error> {
        let _scope = Brug::scope(mode)?;
        Ok(function())
    }

    /// The same, until the result is dropped. Scopes nest, so drop the innermost first, and do not hold one
    /// across an `await`.
    pub fn scope(mode: Mode) -> Result<Scope, Error> {
        let allocator = checked(unsafe { ffi::heapsmith_rust_brug_allocator(mode.c_name()) })?;
        let outer = unsafe { ffi::heapsmith_rust_brug_enter_scope(allocator) };
        Ok(Scope { outer, stays_on_its_thread: PhantomData })
    }

    /// The allocator that holds the live block which starts at `block`. The system's is [`Mode::Plain`].
    pub fn owner<T: ?Sized>(block: *const T) -> Mode {
        unsafe { Mode::from_c_name(ffi::heapsmith_rust_brug_owner(block.cast())) }
    }

    /// Turns the monitor on afresh, or off. While it is on, every free and every resize takes its lock.
    ///
    /// ```
    /// # use heapsmith::Brug;
    /// # #[global_allocator] static ALLOCATOR: Brug = Brug;
    /// Brug::set_monitor(true)?;
    /// let mut numbers = Vec::new();
    /// (0..1_000_000).for_each(|number: u32| numbers.push(number));
    /// let costliest = Brug::objects(1)[0];
    /// assert_eq!(costliest.peak_size, 4 * numbers.capacity());
    /// # Ok::<(), heapsmith::Error>(())
    /// ```
    pub fn set_monitor(on: bool) -> Result<(), Error> {
        checked(unsafe { ffi::heapsmith_rust_brug_set_monitor(on.into()) }).map(drop)
    }

    /// At most `most` of the objects that the monitor has seen, those with the longest time in resizing first.
    pub fn objects(most: usize) -> Vec<Object> {
        reports::objects(most)
    }

    /// What [`Mode::Auto`] has measured, by rising size.
    pub fn table() -> Vec<Cost> {
        reports::table()
    }

    /// Stores the [table](Brug::table), for a later run to start from. It replaces the file in one step.
    pub fn save_profile(path: impl AsRef<Path>) -> Result<(), Error> {
        unsafe { call_with(path.as_ref().as_os_str().as_bytes(), ffi::heapsmith_rust_brug_save_profile) }
    }

    /// Takes a stored table, and loads the allocators that it has chosen.
    pub fn load_profile(path: impl AsRef<Path>) -> Result<(), Error> {
        unsafe { call_with(path.as_ref().as_os_str().as_bytes(), ffi::heapsmith_rust_brug_load_profile) }
    }

    /// Gives cached memory back to the system. Returns whether there was any.
    pub fn trim() -> bool {
        unsafe { ffi::heapsmith_rust_brug_trim() }
    }
}

// SAFETY: as for `Anvil`.
unsafe impl GlobalAlloc for Brug {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { ffi::heapsmith_rust_brug_alloc(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { ffi::heapsmith_rust_brug_alloc_zeroed(layout.size(), layout.align()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        unsafe { ffi::heapsmith_rust_brug_dealloc(block) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { ffi::heapsmith_rust_brug_realloc(block, layout.size(), size, layout.align()) }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        // SAFETY: it takes any number.
        unsafe { ffi::heapsmith_rust_brug_enter_scope(self.outer) };
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Error {}
