//! Groups whose coordinator assigns (KIP-848), and the expiry and deletion of offsets.
