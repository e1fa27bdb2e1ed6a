//! The wrapping shared by small files, segment headers and index files: magic, CRC, version, length, payload.
//!
//! The wrapping is the same in every version, so that a newer file can be told from a damaged one.

use std::path::Path;

use bytes::Bytes;
use crc_fast::crc32_iscsi;

use crate::disk::DiskFile;
use crate::error::{IoContext, Result, StorageError};
use crate::field;

const CRC_AT: usize = 4;
const VERSION_AT: usize = 8;
const LENGTH_AT: usize = 12;
const PAYLOAD_AT: usize = 16;
const MAX_PAYLOAD_BYTES: usize = 1 << 30;

/// One kind of file, at the version that this release writes.
pub(crate) struct Format {
    pub magic: [u8; 4],
    pub version: u32,
}

pub(crate) struct Capsule {
    pub payload: Bytes,
    pub crc: u32,
    /// Wrapping included.
    pub size: u64,
}

impl Format {
    pub fn wrap(&self, path: &Path, payload: &[u8]) -> Result<Vec<u8>> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            let cause = format!("{} bytes are more than the limit of {MAX_PAYLOAD_BYTES}", payload.len());
            return Err(StorageError::refused("write", path, cause));
        }
        let length = (payload.len() as u32).to_be_bytes();
        let mut bytes = [&self.magic, &[0; 4], &self.version.to_be_bytes(), &length, payload].concat();
        let crc = crc32_iscsi(&bytes[VERSION_AT..]);
        bytes[CRC_AT..VERSION_AT].copy_from_slice(&crc.to_be_bytes());
        Ok(bytes)
    }

    /// Reads the capsule with which `file` opens.
    pub fn read(&self, file: &dyn DiskFile, path: &Path) -> Result<Capsule> {
        let damaged = |position: usize, cause| Err(StorageError::damaged(path, position as u64, cause));
        let file_size = file.size().during("read", path)?;
        if file_size < PAYLOAD_AT as u64 {
            return damaged(file_size as usize, "the file ends inside its header");
        }
        let mut head = [0; PAYLOAD_AT];
        file.read_exact_at(&mut head, 0).during("read", path)?;
        if head[..CRC_AT] != self.magic {
            return damaged(0, "the magic number is wrong");
        }
        let length = u32::from_be_bytes(field(&head, LENGTH_AT)) as usize;
        if length > MAX_PAYLOAD_BYTES || length as u64 > file_size - PAYLOAD_AT as u64 {
            return damaged(LENGTH_AT, "the file is shorter than its header says");
        }
        let bytes = Bytes::from(file.read_vec_at(0, PAYLOAD_AT + length).during("read", path)?);
        let crc = u32::from_be_bytes(field(&head, CRC_AT));
        if crc32_iscsi(&bytes[VERSION_AT..]) != crc {
            return damaged(CRC_AT, "the checksum does not match");
        }
        let found = u32::from_be_bytes(field(&head, VERSION_AT));
        if found > self.version {
            return Err(StorageError::NewerFormat { path: path.to_owned(), found, supported: self.version });
        }
        Ok(Capsule { payload: bytes.slice(PAYLOAD_AT..), crc, size: bytes.len() as u64 })
    }
}

/// The checksum in bytes that [`Format::wrap`] made.
pub(crate) fn crc_of(wrapped: &[u8]) -> u32 {
    u32::from_be_bytes(field(wrapped, CRC_AT))
}
