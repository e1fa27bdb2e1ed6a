//! The commands in the manual, and the packages.
