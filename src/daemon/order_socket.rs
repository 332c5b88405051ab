//! `FILE.socket`, through which `vate limit` and `vate release` reach the appliance.
//!
//! A client sends one order as a line of JSON, and reads one [`Answer`]. Each client has a thread of
//! its own, so one that is stuck holds up nothing.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;

use crate::alert::Order;
use crate::pipeline::{Request, WorkerHandle};
use crate::state;
use crate::state::{StateFile, save_orders};
use crate::support::sync::lock;
use crate::support::threads;

const LONGEST_LINE: u64 = 4096;
/// How long a client may take to send its order, and the appliance to answer.
const TIME_TO_ASK: Duration = Duration::from_secs(5);
const TIME_TO_ANSWER: Duration = Duration::from_secs(30);
/// How long a client waits for the socket of an appliance that is just starting.
const TIME_TO_APPEAR: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);

/// The warnings about an order that now stands, or why it was refused.
type Answer = Result<Vec<String>, String>;

struct Desk {
    file: Arc<StateFile>,
    /// The lock keeps the saves in the order in which the worker took the orders.
    worker: Mutex<WorkerHandle>,
}

fn path_of(state: &state::Parameters) -> PathBuf {
    state.file.with_added_extension("socket")
}

/// Calls `act` with a short path to the socket, since a socket's address has room for only 107 bytes.
fn by_short_path<T>(
    state: &state::Parameters,
    act: impl FnOnce(&Path) -> std::io::Result<T>,
) -> std::io::Result<T> {
    let folder = File::open(state.folder())?;
    let name = path_of(state).file_name().unwrap_or_default().to_owned();
    act(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
}

/// Starts the thread that serves the socket, from when this process owns the state file.
pub fn serve(file: Arc<StateFile>, worker: WorkerHandle) -> Result<()> {
    threads::spawn("orders", move || {
        while !file.is_ours() {
            if file.is_anothers() {
                return;
            }
            std::thread::sleep(RETRY);
        }
        let listener = match by_short_path(&file.parameters, bind) {
            Ok(listener) => listener,
            Err(error) => {
                let path = path_of(&file.parameters);
                return log::error!("no order by hand can be taken at {}: {error}", path.display());
            }
        };
        let desk = Arc::new(Desk { file, worker: Mutex::new(worker) });
        for client in listener.incoming() {
            let desk = desk.clone();
            match client {
                Ok(client) => _ = threads::spawn("order", move || desk.answer(client)),
                // The process is most likely out of descriptors, which passes.
                Err(_) => std::thread::sleep(RETRY),
            }
        }
    })?;
    Ok(())
}

fn bind(path: &Path) -> std::io::Result<UnixListener> {
    if path.symlink_metadata().is_ok_and(|left_over| left_over.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

impl Desk {
    fn answer(&self, mut client: UnixStream) -> Result<()> {
        let answer: Answer = self.take_order(&client).map_err(|error| format!("{error:#}"));
        client.set_write_timeout(Some(TIME_TO_ASK))?;
        Ok(client.write_all(&serde_json::to_vec(&answer)?)?)
    }

    fn take_order(&self, client: &UnixStream) -> Result<Vec<String>> {
        client.set_read_timeout(Some(TIME_TO_ASK))?;
        let mut line = String::new();
        BufReader::new(client.take(LONGEST_LINE)).read_line(&mut line)?;
        // The socket's mode is set a moment after it is made, so it is not relied on alone.
        let user = socket_peercred(client)?.uid;
        ensure!(
            user == geteuid() || user.is_root(),
            "only the appliance's own user may give orders"
        );
        let order: Order = serde_json::from_str(&line).context("that is no order")?;

        let worker = lock(&self.worker);
        let given = worker.ask(|reply| Request::Order(order, reply))??;
        let unsaved = save_orders(&self.file.parameters, &given.standing).err();
        let unsaved = unsaved.map(|error| format!("it will not outlast a restart: {error:#}"));
        let warnings: Vec<String> = given.warnings.into_iter().chain(unsaved).collect();
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(warnings)
    }
}

/// Gives an order to the appliance that owns this state file, and returns its warnings.
pub fn give_order(state: &state::Parameters, order: Order) -> Result<Vec<String>> {
    let mut socket = connect(state)?;
    socket.set_read_timeout(Some(TIME_TO_ANSWER))?;
    socket.write_all(format!("{}\n", serde_json::to_string(&order)?).as_bytes())?;
    let answer: Answer = serde_json::from_reader(BufReader::new(socket))
        .context("the appliance has not answered; `vate alerts` shows whether the order stands")?;
    answer.map_err(|why| anyhow!(why))
}

fn connect(state: &state::Parameters) -> Result<UnixStream> {
    let deadline = Instant::now() + TIME_TO_APPEAR;
    let path = path_of(state);
    loop {
        match by_short_path(state, |path| UnixStream::connect(path)) {
            Ok(socket) => return Ok(socket),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("only the appliance's own user may open {}", path.display())
            }
            Err(error) if Instant::now() > deadline => bail!(
                "no appliance answers at {}; start one, or give its configuration with -c: {error}",
                path.display()
            ),
            Err(_) => std::thread::sleep(RETRY),
        }
    }
}
