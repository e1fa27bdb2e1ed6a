//! The requests that log in and manage credentials.

use super::Served;

pub(super) static SERVED: &[Served] = &[];
