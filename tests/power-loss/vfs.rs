//! A VFS for SQLite that works like the usual one, and tells a [`Disk`] of each change to the files of its folder.
//!
//! It uses the usual VFS's own file handles, and only exchanges some of their methods.

use std::{
    collections::BTreeMap,
    ffi::{CStr, OsStr, OsString, c_char, c_int, c_void},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock},
};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use crate::disk::{Change, Disk, LockKind};

pub type SharedDisk = Arc<Mutex<Disk>>;

/// The number of the lock in the WAL's index that a writer holds.
const WAL_WRITE_LOCK: c_int = 0;

static DISKS: Mutex<BTreeMap<PathBuf, SharedDisk>> = Mutex::new(BTreeMap::new());
/// The open files of those folders, by the address of their handle.
static HANDLES: Mutex<BTreeMap<usize, Handle>> = Mutex::new(BTreeMap::new());
/// The address of the usual VFS.
static USUAL: OnceLock<usize> = OnceLock::new();

#[derive(Clone)]
struct Handle {
    disk: SharedDisk,
    name: OsString,
    usual: &'static sqlite3_io_methods,
}

/// From now on, `disk` follows the files that SQLite opens in `folder`.
pub fn mount(folder: &Path, disk: SharedDisk) {
    USUAL.get_or_init(|| {
        // SAFETY: SQLite's default VFS is a static, and the copy is leaked, so both outlive every connection.
        unsafe {
            let usual = ffi::sqlite3_vfs_find(std::ptr::null());
            let ours = sqlite3_vfs {
                zName: c"power-loss".as_ptr(),
                xOpen: Some(open),
                xDelete: Some(delete),
                ..*usual
            };
            assert_eq!(ffi::sqlite3_vfs_register(Box::into_raw(Box::new(ours)), 1), ffi::SQLITE_OK);
            usual as usize
        }
    });
    DISKS.lock().unwrap().insert(folder.canonicalize().unwrap(), disk);
}

pub fn unmount(folder: &Path) {
    DISKS.lock().unwrap().remove(&folder.canonicalize().unwrap());
}

/// # Safety
///
/// `path` must be null or a C string.
unsafe fn disk_of(path: *const c_char) -> Option<(SharedDisk, OsString)> {
    // SAFETY: the caller vouches for it.
    let path =
        Path::new(OsStr::from_bytes((!path.is_null()).then(|| unsafe { CStr::from_ptr(path) })?.to_bytes()));
    Some((DISKS.lock().unwrap().get(path.parent()?)?.clone(), path.file_name()?.to_owned()))
}

fn usual() -> *mut sqlite3_vfs {
    *USUAL.wait() as *mut sqlite3_vfs
}

fn handle(file: *mut sqlite3_file) -> Handle {
    HANDLES.lock().unwrap()[&(file as usize)].clone()
}

// SQLite calls each function below with arguments that are valid for the usual VFS's function of the same name, to
// which they are passed on unchanged. That is what makes their unsafe blocks sound.

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    path: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    out: *mut c_int,
) -> c_int {
    unsafe {
        let status = (*usual()).xOpen.unwrap()(usual(), path, file, flags, out);
        if let Some((disk, name)) = disk_of(path).filter(|_| status == ffi::SQLITE_OK) {
            let usual = &*(*file).pMethods;
            HANDLES.lock().unwrap().insert(file as usize, Handle { disk, name, usual });
            (*file).pMethods = Box::leak(Box::new(sqlite3_io_methods {
                xWrite: Some(write),
                xTruncate: Some(truncate),
                xSync: Some(sync),
                xLock: Some(lock),
                xUnlock: Some(unlock),
                xFileControl: Some(control),
                xShmLock: Some(lock_wal),
                xClose: Some(close),
                ..*usual
            }));
        }
        status
    }
}

unsafe extern "C" fn delete(_: *mut sqlite3_vfs, path: *const c_char, sync_folder: c_int) -> c_int {
    unsafe {
        if let Some((disk, name)) = disk_of(path) {
            disk.lock().unwrap().remove(&name);
        }
        (*usual()).xDelete.unwrap()(usual(), path, sync_folder)
    }
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    let Handle { disk, usual, .. } = HANDLES.lock().unwrap().remove(&(file as usize)).unwrap();
    disk.lock().unwrap().write_locks.retain(|(holder, _)| *holder != file as usize);
    unsafe { usual.xClose.unwrap()(file) }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    let Handle { disk, name, usual } = handle(file);
    let bytes = unsafe { std::slice::from_raw_parts(data.cast::<u8>(), length as usize) }.to_vec();
    disk.lock().unwrap().change(&name, Change::Write { offset: offset as usize, bytes });
    unsafe { usual.xWrite.unwrap()(file, data, length, offset) }
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, length: i64) -> c_int {
    let Handle { disk, name, usual } = handle(file);
    disk.lock().unwrap().change(&name, Change::Truncate(length as usize));
    unsafe { usual.xTruncate.unwrap()(file, length) }
}

/// Only the simulated disk matters, so the real one is spared.
unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    let Handle { disk, name, .. } = handle(file);
    disk.lock().unwrap().sync(&name);
    ffi::SQLITE_OK
}

unsafe extern "C" fn lock(file: *mut sqlite3_file, level: c_int) -> c_int {
    let Handle { disk, usual, .. } = handle(file);
    let status = unsafe { usual.xLock.unwrap()(file, level) };
    if status == ffi::SQLITE_OK && level == ffi::SQLITE_LOCK_EXCLUSIVE {
        disk.lock().unwrap().write_locks.insert((file as usize, LockKind::WholeDatabase));
    }
    status
}

unsafe extern "C" fn unlock(file: *mut sqlite3_file, level: c_int) -> c_int {
    let Handle { disk, usual, .. } = handle(file);
    disk.lock().unwrap().write_locks.remove(&(file as usize, LockKind::WholeDatabase));
    unsafe { usual.xUnlock.unwrap()(file, level) }
}

unsafe extern "C" fn lock_wal(file: *mut sqlite3_file, first: c_int, count: c_int, flags: c_int) -> c_int {
    let Handle { disk, usual, .. } = handle(file);
    let held = (file as usize, LockKind::Wal);
    if first == WAL_WRITE_LOCK && flags & ffi::SQLITE_SHM_UNLOCK != 0 {
        disk.lock().unwrap().write_locks.remove(&held);
    }
    let status = unsafe { usual.xShmLock.unwrap()(file, first, count, flags) };
    if first == WAL_WRITE_LOCK && flags & ffi::SQLITE_SHM_LOCK != 0 && status == ffi::SQLITE_OK {
        disk.lock().unwrap().write_locks.insert(held);
    }
    status
}

/// SQLite shows each pragma to the VFS before it runs it, as an array of an answer, the name and the value.
unsafe extern "C" fn control(file: *mut sqlite3_file, operation: c_int, argument: *mut c_void) -> c_int {
    let Handle { disk, usual, .. } = handle(file);
    if operation == ffi::SQLITE_FCNTL_PRAGMA && disk.lock().unwrap().turns_syncing_off {
        // SAFETY: the value is a string that SQLite has allocated for this pragma, and the new one is shorter.
        unsafe {
            let [_, name, value] = *argument.cast::<[*mut c_char; 3]>();
            if CStr::from_ptr(name) == c"synchronous" && !value.is_null() && CStr::from_ptr(value) == c"FULL"
            {
                value.copy_from(c"OFF".as_ptr(), 4);
            }
        }
    }
    unsafe { usual.xFileControl.unwrap()(file, operation, argument) }
}
