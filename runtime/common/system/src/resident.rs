//! Gives back memory that is no longer needed.

use std::ffi::{c_int, c_void};

/// Returns freed memory to the system. glibc keeps it for the thread that has used it, which after
/// the largest job is a gigabyte.
#[expect(unsafe_code, reason = "calls the allocator")]
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions, and takes the allocator's locks.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Unmaps the pages of this program's code and constants, which then return from the page cache as
/// they are needed. The kernel maps many neighbours with each, so reading a configuration and
/// setting up the sandbox leave most of a large binary resident.
#[expect(unsafe_code, reason = "asks the loader where the program lies")]
pub fn release_startup_pages() {
    // SAFETY: the callback has the type that is asked for, and uses no data.
    unsafe { libc::dl_iterate_phdr(Some(release_segments), std::ptr::null_mut()) };
}

/// The first object is the program. Libraries are shared with others, and may patch their code.
#[expect(unsafe_code, reason = "reads the loader's tables, and calls madvise")]
unsafe extern "C" fn release_segments(object: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    // SAFETY: the loader passes a valid description, with so many headers.
    let (base, headers) = unsafe {
        ((*object).dlpi_addr as usize, std::slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into()))
    };
    let page = rustix::param::page_size();
    for segment in headers.iter().filter(|header| header.p_type == libc::PT_LOAD && header.p_flags & libc::PF_W == 0) {
        let start = base + segment.p_vaddr as usize;
        let (start, end) = (start.next_multiple_of(page), (start + segment.p_filesz as usize) / page * page);
        // SAFETY: these whole pages were never writable, so the file has the same bytes. If the call
        // fails, they stay.
        unsafe { libc::madvise(start as *mut c_void, end.saturating_sub(start), libc::MADV_DONTNEED) };
    }
    1
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    static CONSTANTS: [u8; 16 << 20] = [7; _];

    fn resident_kib() -> usize {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let counts = status.lines().filter_map(|line| line.strip_prefix("RssFile:").or(line.strip_prefix("RssShmem:")));
        counts.map(|count| count.trim().trim_end_matches(" kB").parse::<usize>().unwrap()).sum()
    }

    #[test]
    fn constants_leave_the_resident_set_and_come_back_unchanged() {
        let is_intact = || black_box(&CONSTANTS).iter().step_by(1024).all(|&byte| byte == 7);
        assert!(is_intact());
        let before = resident_kib();
        super::release_startup_pages();
        assert!(resident_kib() + (8 << 10) < before);
        assert!(is_intact());
    }
}
