//! What a broker finds when it starts: after a stop, a kill, a crash inside a cut, damage to its files, or an upgrade.

mod cuts;
mod damage;
mod kills;
mod lifecycle;
mod released_formats;
