//! Gives memory that the process no longer needs back to the system.

use std::ffi::{c_int, c_void};

/// Gives freed memory back to the system.
///
/// glibc keeps such memory for the thread that has used it. After a large piece of work, that can be a gigabyte.
#[expect(unsafe_code, reason = "calls the allocator")]
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no preconditions, and takes the allocator's locks.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Unmaps the pages of this program's code and constants. They return from the page cache as they are needed.
///
/// The kernel maps many neighbours with each page that is used, so reading a configuration and setting
/// up the sandbox leave most of a large binary resident.
#[expect(unsafe_code, reason = "asks the loader where the program lies")]
pub fn release_startup_pages() {
    // SAFETY: the callback has the type that is asked for, and uses no data.
    unsafe { libc::dl_iterate_phdr(Some(release_segments), std::ptr::null_mut()) };
}

/// Unmaps the read-only segments of `object`, and returns 1 to end the loader's iteration.
///
/// The first object is the program itself. The libraries after it are left alone, because they are
/// shared with other processes and may patch their own code.
#[expect(unsafe_code, reason = "reads the loader's tables, and calls madvise")]
unsafe extern "C" fn release_segments(object: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
    // SAFETY: the loader passes a valid description of the object.
    let base_address = unsafe { (*object).dlpi_addr } as usize;
    // SAFETY: that description points to `dlpi_phnum` program headers.
    let segments = unsafe { std::slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into()) };

    let page_size = rustix::param::page_size();
    for segment in segments {
        if segment.p_type != libc::PT_LOAD || segment.p_flags & libc::PF_W != 0 {
            continue;
        }
        // Only the pages that lie wholly within the segment are released.
        let segment_start = base_address + segment.p_vaddr as usize;
        let segment_end = segment_start + segment.p_filesz as usize;
        let start = segment_start.next_multiple_of(page_size);
        let end = segment_end / page_size * page_size;
        // SAFETY: these whole pages were never writable, so the file has the same bytes. If the call
        // fails, they stay mapped.
        unsafe { libc::madvise(start as *mut c_void, end.saturating_sub(start), libc::MADV_DONTNEED) };
    }
    1
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    static CONSTANTS: [u8; 16 << 20] = [7; _];

    /// Returns the size of the process's resident pages that files back.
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
