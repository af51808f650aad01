//! Lends the user's terminal to a guest, and leaves it as it was found even if QEMU is killed.

use std::io::{Read, stdin};
use std::time::Duration;

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};

use crate::Port;

/// Ctrl-], which interrupts us while Ctrl-C belongs to the guest.
const ESCAPE: u8 = 0x1d;

/// The terminal's settings, put back on drop.
#[derive(Debug)]
pub struct Terminal {
    modes: Option<Termios>,
    /// QEMU makes its standard streams non-blocking, which whoever shares them then sees too.
    flags: [Option<OFlags>; 2],
}

impl Terminal {
    /// Notes the settings of our standard input and output.
    pub fn save() -> Self {
        Self {
            modes: tcgetattr(stdin()).ok(),
            flags: [
                fcntl_getfl(stdin()).ok(),
                fcntl_getfl(std::io::stdout()).ok(),
            ],
        }
    }

    /// Passes each key on at once and unechoed, for the guest's line editor. Ctrl-C goes to the
    /// guest too, and Ctrl-] takes its place as the key that interrupts us.
    #[must_use]
    pub fn pass_keys(self) -> Self {
        if let Some(mut modes) = self.modes.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
            modes.special_codes[SpecialCodeIndex::VINTR] = ESCAPE;
            let _ = tcsetattr(stdin(), OptionalActions::Now, &modes);
        }
        self
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // Setting modes stops a background job, so set them only if they changed.
        if let (Some(saved), Ok(now)) = (&self.modes, tcgetattr(stdin()))
            && now.local_modes != saved.local_modes
        {
            let _ = tcsetattr(stdin(), OptionalActions::Now, saved);
        }
        let [input, output] = self.flags;
        let _ = input.map(|flags| fcntl_setfl(stdin(), flags));
        let _ = output.map(|flags| fcntl_setfl(std::io::stdout(), flags));
    }
}

/// Types our standard input on the guest's `console`, and Ctrl-D when that ends.
pub(crate) fn forward_keys(console: Port) {
    // A read of standard input cannot be cancelled, so it gets a thread that nobody waits for.
    std::thread::spawn(move || {
        let mut keys = [0; 1024];
        let mut line_is_open = false;
        while let Ok(len @ 1..) = stdin().read(&mut keys) {
            line_is_open = !matches!(keys[len - 1], b'\n' | b'\r');
            console.send(&keys[..len], Duration::MAX)?;
        }
        let end: &[u8] = if line_is_open { b"\n\x04" } else { b"\x04" };
        console.send(end, Duration::MAX)
    });
}
