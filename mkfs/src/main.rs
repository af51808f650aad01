//! The `xv6fs` program, which is also `mkfs.xv6` and `fsck.xv6`.

fn main() -> std::process::ExitCode {
    xv6fs::cli::main()
}
