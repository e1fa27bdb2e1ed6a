//! Counts what each thread allocates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

struct CountingAllocator;

fn count(layout: Layout) {
    ALLOCATED_BYTES.set(ALLOCATED_BYTES.get().wrapping_add(layout.size()));
}

// SAFETY: every call goes to the system allocator unchanged.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// Also returns all the bytes that `work` asked for, whether or not it freed them.
pub fn counted<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = ALLOCATED_BYTES.get();
    (work(), ALLOCATED_BYTES.get().wrapping_sub(before))
}

#[track_caller]
pub fn within<T>(limit_bytes: usize, work: impl FnOnce() -> T) -> T {
    let (result, bytes) = counted(work);
    assert!(bytes <= limit_bytes, "{bytes} bytes were allocated, and the limit is {limit_bytes}");
    result
}

/// What a parser may allocate for an input of this size. The constant covers an error's backtrace.
pub fn allowance(input: &[u8]) -> usize {
    65_536 + 256 * input.len()
}
