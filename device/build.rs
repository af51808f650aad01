//! Counts the files of fault kinds, so that one that is missing from their table fails the build.

const KINDS: &str = "src/fault/kinds";

fn main() -> std::io::Result<()> {
    let mut count = 0;
    for file in std::fs::read_dir(KINDS)? {
        let name = file?.file_name().to_string_lossy().into_owned();
        count += usize::from(name.ends_with(".rs") && !name.starts_with('.') && name != "mod.rs");
    }
    println!("cargo::rerun-if-changed={KINDS}");
    println!("cargo::rustc-env=FAULT_KIND_FILES={count}");
    Ok(())
}
