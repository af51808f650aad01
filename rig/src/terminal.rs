//! Lends the user's terminal to a guest, and leaves it as it was found even if QEMU is killed.

use std::io::{Read, stdin};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcsetattr,
};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::OwnedWriteHalf;

/// The terminal's settings, put back on drop.
pub(crate) struct Terminal {
    modes: Option<Termios>,
    /// QEMU makes its standard streams non-blocking, which whoever shares them then sees too.
    flags: [Option<OFlags>; 2],
}

impl Terminal {
    pub(crate) fn save() -> Self {
        Self {
            modes: tcgetattr(stdin()).ok(),
            flags: [
                fcntl_getfl(stdin()).ok(),
                fcntl_getfl(std::io::stdout()).ok(),
            ],
        }
    }

    /// Passes each key on at once and unechoed, for the guest's line editor. Ctrl-C stays ours.
    pub(crate) fn pass_keys(self) -> Self {
        if let Some(mut modes) = self.modes.clone() {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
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

/// Types our standard input on the guest's `keyboard`, and Ctrl-D when it ends.
pub(crate) async fn forward_keys(mut keyboard: OwnedWriteHalf) {
    let (sender, mut typed) = tokio::sync::mpsc::channel(1);
    // A read of stdin cannot be cancelled, so it gets a thread that nobody waits for.
    std::thread::spawn(move || {
        let mut keys = [0; 1024];
        while let Ok(len @ 1..) = stdin().read(&mut keys)
            && sender.blocking_send(keys[..len].to_vec()).is_ok()
        {}
    });
    let mut line_is_open = false;
    while let Some(keys) = typed.recv().await {
        line_is_open = !matches!(keys.last(), Some(b'\n' | b'\r'));
        let _ = keyboard.write_all(&keys).await;
    }
    let _ = keyboard
        .write_all(if line_is_open { b"\n\x04" } else { b"\x04" })
        .await;
    // Dropping it would close the console while the guest still has things to print.
    keyboard.forget();
}
