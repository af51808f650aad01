//! The command line that LevelDB lacks: `leveldb put DB KEY` with sync, and `leveldb list DB`.

use std::ffi::{CStr, CString, c_char, c_void};
use std::process::exit;
use std::{ptr, slice};

type Handle = *mut c_void;
type Error = *mut c_char;

#[link(name = "leveldb")]
unsafe extern "C" {
    fn leveldb_options_create() -> Handle;
    fn leveldb_options_set_create_if_missing(options: Handle, create: u8);
    fn leveldb_open(options: Handle, name: *const c_char, error: *mut Error) -> Handle;
    fn leveldb_close(db: Handle);
    fn leveldb_writeoptions_create() -> Handle;
    fn leveldb_writeoptions_set_sync(options: Handle, sync: u8);
    fn leveldb_put(
        db: Handle,
        options: Handle,
        key: *const u8,
        key_len: usize,
        value: *const u8,
        value_len: usize,
        error: *mut Error,
    );
    fn leveldb_readoptions_create() -> Handle;
    fn leveldb_create_iterator(db: Handle, options: Handle) -> Handle;
    fn leveldb_iter_seek_to_first(iterator: Handle);
    fn leveldb_iter_valid(iterator: Handle) -> u8;
    fn leveldb_iter_key(iterator: Handle, len: *mut usize) -> *const u8;
    fn leveldb_iter_next(iterator: Handle);
    fn leveldb_iter_get_error(iterator: Handle, error: *mut Error);
    fn leveldb_iter_destroy(iterator: Handle);
}

/// Makes a call that can report an error, and exits if it does.
fn checked<T>(call: impl FnOnce(*mut Error) -> T) -> T {
    let mut error = ptr::null_mut();
    let result = call(&mut error);
    if !error.is_null() {
        // SAFETY: LevelDB has stored a C string there.
        eprintln!("{}", unsafe { CStr::from_ptr(error) }.to_string_lossy());
        exit(1);
    }
    result
}

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let (name, key) = match &args[..] {
        [verb, name, key] if verb == "put" => (name, Some(key)),
        [verb, name] if verb == "list" => (name, None),
        _ => {
            eprintln!("usage: leveldb put DB KEY | list DB");
            exit(2);
        }
    };
    let name = CString::new(name.as_str()).expect("an argument holds no zero");
    // SAFETY: each handle is used as leveldb/c.h says, and not after it has been released.
    unsafe {
        let options = leveldb_options_create();
        leveldb_options_set_create_if_missing(options, key.is_some().into());
        let db = checked(|error| leveldb_open(options, name.as_ptr(), error));
        if let Some(key) = key {
            let (options, text, len) = (leveldb_writeoptions_create(), key.as_ptr(), key.len());
            leveldb_writeoptions_set_sync(options, 1);
            checked(|error| leveldb_put(db, options, text, len, text, len, error));
        } else {
            let iterator = leveldb_create_iterator(db, leveldb_readoptions_create());
            leveldb_iter_seek_to_first(iterator);
            while leveldb_iter_valid(iterator) != 0 {
                let mut len = 0;
                let key = leveldb_iter_key(iterator, &mut len);
                println!(
                    "{}",
                    String::from_utf8_lossy(slice::from_raw_parts(key, len))
                );
                leveldb_iter_next(iterator);
            }
            checked(|error| leveldb_iter_get_error(iterator, error));
            leveldb_iter_destroy(iterator);
        }
        leveldb_close(db);
    }
}
