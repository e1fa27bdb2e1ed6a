//! Full, failing and damaged disks.
