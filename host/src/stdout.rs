//! Remembers that standard output could not be written, so that a program can end with an error.
//! A reader that goes away (`| head`) is no error.

use std::io::{self, ErrorKind, Write};
use std::sync::OnceLock;

static FIRST_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Keeps the error of a write for [`error`], and returns whether the write succeeded.
pub fn remember(written: io::Result<()>) -> bool {
    let succeeded = written.is_ok();
    if let Some(error) = written
        .err()
        .filter(|it| it.kind() != ErrorKind::BrokenPipe)
    {
        let _ = FIRST_ERROR.set(error);
    }
    succeeded
}

/// Writes `bytes` at once.
pub fn write(bytes: &[u8]) -> bool {
    let mut stdout = io::stdout().lock();
    remember(stdout.write_all(bytes).and_then(|()| stdout.flush()))
}

/// The first error so far.
pub fn error() -> Option<&'static io::Error> {
    write(&[]);
    FIRST_ERROR.get()
}
