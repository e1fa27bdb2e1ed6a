//! Limits on connections and memory.
