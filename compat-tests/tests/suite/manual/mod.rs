//! What the manual promises: its commands, its table of requests, and the packages.

mod compatibility;
mod packages;
mod pages;
mod shell;
