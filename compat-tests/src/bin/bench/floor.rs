//! The least that any broker must do with a load's bytes: receive them, append them to files, and `sendfile` them back.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Context, Result, ensure};

use crate::plan::Load;
use crate::run::{Sample, cpu_seconds};

const CHUNK_BYTES: usize = 1_000_000;

pub fn measure(load: &Load) -> Result<Sample> {
    let chunks = (load.records * load.value_bytes) as usize / CHUNK_BYTES;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut client = TcpStream::connect(listener.local_addr()?)?;
    let (socket, partitions) = (listener.accept()?.0, load.partitions as usize);
    let server = std::thread::spawn(move || serve(socket, chunks, partitions));
    let mut chunk = vec![7; CHUNK_BYTES];
    (0..chunks).try_for_each(|_| client.write_all(&chunk))?;
    (0..chunks).try_for_each(|_| client.read_exact(&mut chunk))?;
    let broker_cpu_seconds = server.join().ok().context("the floor's thread panicked")??;
    Ok(Sample { broker_cpu_seconds, ..Sample::default() })
}

/// Gives the CPU time of its thread.
fn serve(mut socket: TcpStream, chunks: usize, partitions: usize) -> Result<f64> {
    let files = (0..partitions).map(|_| tempfile::tempfile()).collect::<Result<Vec<_>, _>>()?;
    let mut chunk = vec![0; CHUNK_BYTES];
    for mut file in files.iter().cycle().take(chunks) {
        socket.read_exact(&mut chunk)?;
        file.write_all(&chunk)?;
    }
    for file in &files {
        let (mut sent, size) = (0, file.metadata()?.len());
        while sent < size {
            ensure!(rustix::fs::sendfile(&socket, file, Some(&mut sent), CHUNK_BYTES)? > 0, "a file ended early");
        }
    }
    cpu_seconds("thread-self")
}
