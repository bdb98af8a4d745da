//! Stands before a server, to count requests, delay them and make them fail.
//! `Host` passes unchanged, since it is signed.

use std::io::{self, BufReader};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::endpoint::Endpoint;
use super::http::Message;

#[derive(Clone, Copy, Default)]
pub struct Rules {
    /// Before each request is passed on.
    pub delay: Duration,
    /// One request in so many meets a `Fault`.
    pub fails_one_in: Option<u32>,
    /// As a store without conditional writes does.
    pub ignores_conditions: bool,
    /// How far the `Date` of replies is ahead.
    pub clock_lead: Duration,
    /// Answers everything with 403, as a store does whose clock is far from the client's.
    pub refuses_the_time: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A 503, and the server sees nothing.
    Throttled,
    /// The connection is reset, and the server sees nothing.
    Reset,
    /// The server does the work, and the connection is closed with no reply.
    LostReply,
}

pub const FAULTS: [Fault; 3] = [Fault::Throttled, Fault::Reset, Fault::LostReply];

#[derive(Debug)]
pub struct Request {
    pub method: String,
    /// Without the query.
    pub path: String,
    /// Of the request's body.
    pub bytes_sent: u64,
    /// Of the reply's body.
    pub bytes_fetched: u64,
    pub status: u16,
    pub fault: Option<Fault>,
}

/// What these requests read of shards.
pub fn shard_bytes(requests: &[Request]) -> u64 {
    let is_read =
        |it: &&Request| it.method == "GET" && it.status < 300 && it.path.contains("/shards/");
    let reads = requests.iter().filter(is_read);
    reads.map(|it| it.bytes_fetched).sum()
}

struct State {
    rules: Rules,
    random: fastrand::Rng,
    requests: Vec<Request>,
}

pub struct Proxy {
    pub endpoint: Endpoint,
    listener: TcpListener,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn before(server: Endpoint) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = Endpoint(listener.local_addr().unwrap().port());
        let state = Arc::new(Mutex::new(State {
            rules: Rules::default(),
            random: fastrand::Rng::with_seed(1),
            requests: Vec::new(),
        }));
        let (clients, shared) = (listener.try_clone().unwrap(), state.clone());
        std::thread::spawn(move || {
            while let Ok((client, _)) = clients.accept() {
                let state = shared.clone();
                std::thread::spawn(move || relay(&client, server, &state));
            }
        });
        Proxy {
            endpoint,
            listener,
            state,
        }
    }

    pub fn set(&self, rules: Rules) {
        self.state.lock().rules = rules;
    }

    /// The requests since the last call. Each is noted before its client has the reply.
    pub fn take(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.lock().requests)
    }
}

/// Serves one connection until either side closes it.
fn relay(mut client: &TcpStream, server: Endpoint, state: &Mutex<State>) -> io::Result<()> {
    let mut server = &TcpStream::connect(("127.0.0.1", server.0))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut requests, mut replies) = (BufReader::new(client), BufReader::new(server));
    loop {
        let mut request = Message::read(&mut requests, true)?;
        let (rules, fault) = state.lock().draw();
        let has_body = request.word(0) != "HEAD";
        if rules.ignores_conditions {
            request.remove("If-Match");
            request.remove("If-None-Match");
        }
        std::thread::sleep(rules.delay);
        let mut reply = if matches!(fault, Some(Fault::Throttled | Fault::Reset)) {
            Message::error("503 Slow Down", "SlowDown")
        } else if rules.refuses_the_time {
            Message::error("403 Forbidden", "RequestTimeTooSkewed")
        } else {
            request.write(&mut server)?;
            Message::read(&mut replies, has_body)?
        };
        if !has_body {
            reply.body.clear();
        }
        if !rules.clock_lead.is_zero() {
            reply.set_date(SystemTime::now() + rules.clock_lead);
        }
        state.lock().requests.push(Request {
            method: request.word(0).to_owned(),
            path: request.word(1).split('?').next().unwrap().to_owned(),
            bytes_sent: request.body.len() as u64,
            bytes_fetched: reply.body.len() as u64,
            status: reply.word(1).parse().unwrap(),
            fault,
        });
        match fault {
            Some(Fault::Reset) => return reset_on_close(client),
            Some(Fault::LostReply) => return Ok(()),
            _ => reply.write(&mut client)?,
        }
    }
}

fn reset_on_close(stream: &TcpStream) -> io::Result<()> {
    rustix::net::sockopt::set_socket_linger(stream, Some(Duration::ZERO)).map_err(Into::into)
}

impl State {
    fn draw(&mut self) -> (Rules, Option<Fault>) {
        let odds = self.rules.fails_one_in;
        let fails = odds.is_some_and(|odds| self.random.u32(..odds) == 0);
        let fault = fails.then(|| FAULTS[self.random.usize(..FAULTS.len())]);
        (self.rules, fault)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // This fails the `accept` that the listening thread waits in.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
    }
}
