use std::ffi::CStr;
use std::fmt;
use std::os::raw::c_char;
use std::str::FromStr;

use super::Error;

/// Who serves a request. A block always goes back to the allocator that made it.
///
/// jemalloc, mimalloc and tcmalloc are loaded when they are first asked for: from the path in
/// `HEAPSMITH_JEMALLOC`, `HEAPSMITH_MIMALLOC` or `HEAPSMITH_TCMALLOC`, or else the package's copy, or the
/// system's. The rest are built in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// The system's `malloc`, and [`Mode::Mremap`] above 128 KiB. The default.
    Plain,
    /// glibc's `malloc`.
    Glibc,
    /// It loads only in a process that started with `GLIBC_TUNABLES=glibc.rtld.optional_static_tls=4096`.
    Jemalloc,
    /// Microsoft's mimalloc.
    Mimalloc,
    /// Once the program has had a second thread, it loads only with `TCMALLOC_SKIP_SBRK=true`.
    Tcmalloc,
    /// An [`Anvil`](crate::Anvil) of Brug's own.
    Anvil,
    /// Mappings that grow without copying, at a page or more for each block.
    Mremap,
    /// The allocator that the [template](crate::Brug::set_template) gives the size.
    Template,
    /// Whichever has cost least for the size.
    Auto,
}

const NAMES: [(Mode, &str); 9] = [
    (Mode::Plain, "plain\0"),
    (Mode::Glibc, "glibc\0"),
    (Mode::Jemalloc, "jemalloc\0"),
    (Mode::Mimalloc, "mimalloc\0"),
    (Mode::Tcmalloc, "tcmalloc\0"),
    (Mode::Anvil, "anvil\0"),
    (Mode::Mremap, "mremap\0"),
    (Mode::Template, "template\0"),
    (Mode::Auto, "auto\0"),
];

impl Mode {
    /// As in a template and in `BRUG_ALLOC`.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1.trim_end_matches('\0')
    }

    pub(super) fn c_name(self) -> *const c_char {
        NAMES[self as usize].1.as_ptr().cast()
    }

    /// Requires a C string. Anything but a mode's name is `Plain`.
    pub(super) unsafe fn from_c_name(name: *const c_char) -> Mode {
        let name = unsafe { CStr::from_ptr(name) }.to_bytes_with_nul();
        NAMES.iter().find(|(_, each)| each.as_bytes() == name).map_or(Mode::Plain, |&(mode, _)| mode)
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

impl FromStr for Mode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Mode, Error> {
        let modes = NAMES.map(|(mode, _)| mode);
        modes.into_iter().find(|mode| mode.name().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            Error(format!("mode: expected one of {}, received {text:?}", modes.map(Mode::name).join(", ")))
        })
    }
}
