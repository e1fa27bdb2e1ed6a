#![no_main]

use anabranch::fuzzing::GUARD;

libfuzzer_sys::fuzz_target!(init: GUARD.write_seeds(), |input: &[u8]| GUARD.run(input));
