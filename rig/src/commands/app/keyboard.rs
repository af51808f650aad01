//! Our standard input, as the keyboard of a shell in the guest.

use std::io::{IsTerminal, stdin};
use std::time::Duration;

use faultblk_app::{Input, Keyboard, Window};
use faultblk_vm::Terminal;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// How often the size of the window is looked at, and whether the shell has ended.
const TICK: Duration = Duration::from_millis(100);

/// It takes the terminal over when it is opened, and gives it back when it is dropped.
#[derive(Default)]
pub(super) struct Stdin {
    terminal: Option<Terminal>,
    size: Option<Window>,
}

impl Keyboard for Stdin {
    fn open(&mut self) -> Option<Window> {
        self.size = window();
        if self.size.is_some() {
            note!("this shell is in the guest, on its disk; leave with `exit`, or with Ctrl-]");
        }
        self.terminal = Some(Terminal::save().pass_keys());
        self.size
    }

    fn read(&mut self) -> Option<Input> {
        if let Some(now) = window().filter(|&now| self.size.replace(now) != Some(now)) {
            return Some(Input::Resize(now));
        }
        let (input, mut keys) = (stdin(), [0; 4096]);
        let ready = poll(
            &mut [PollFd::new(&input, PollFlags::IN)],
            TICK.try_into().ok().as_ref(),
        );
        ready.ok().filter(|&count| count > 0)?;
        match rustix::io::read(&input, &mut keys) {
            Ok(length @ 1..) => Some(Input::Keys(keys[..length].into())),
            Err(Errno::INTR | Errno::AGAIN) => None,
            _ => Some(Input::End),
        }
    }
}

/// The size of the user's terminal, if that is where our input comes from.
fn window() -> Option<Window> {
    let size = rustix::termios::tcgetwinsize(stdin()).ok();
    size.filter(|_| stdin().is_terminal()).map(|size| Window {
        rows: size.ws_row,
        columns: size.ws_col,
    })
}
