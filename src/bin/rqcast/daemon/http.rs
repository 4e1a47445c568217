//! The HTTP server for the metrics.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::overview::Overview;
use super::{clients, metrics};
use crate::sys::socket::is_late;

/// How often an address that this host does not have yet is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// The longest request head that is read. It is the smallest limit that hyper accepts.
const MAX_REQUEST_BYTES: usize = 8192;

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN_TEXT: &str = "text/plain";

pub(super) struct Server {
    address: SocketAddr,
    overview: Arc<Overview>,
    task: JoinSet<()>,
}

impl Server {
    /// An address that no interface has yet, as at boot, is waited for. Any other fault is an error.
    pub(super) fn start(address: SocketAddr, overview: Arc<Overview>) -> io::Result<Self> {
        let listener = match bind(address) {
            Ok(listener) => Some(listener),
            Err(error) if is_late(&error) => None,
            Err(error) => return Err(error),
        };
        let mut task = JoinSet::new();
        task.spawn(serve(listener, address, overview.clone()));
        Ok(Self { address, overview, task })
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Returns once the address is free.
    pub(super) async fn stop(mut self) {
        self.task.shutdown().await;
        self.overview.set_metrics_error(None);
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

async fn serve(listener: Option<TcpListener>, address: SocketAddr, overview: Arc<Overview>) {
    let listener = match listener {
        Some(listener) => listener,
        None => wait_for_address(address, &overview).await,
    };
    let accept = || async {
        let (client, _) = listener.accept().await?;
        Ok(answer(client, overview.clone()))
    };
    clients::serve(accept).await
}

async fn wait_for_address(address: SocketAddr, overview: &Overview) -> TcpListener {
    let mut last_message = String::new();
    loop {
        let reason = match bind(address) {
            Ok(listener) => {
                overview.set_metrics_error(None);
                tracing::info!("serving metrics at {address}");
                return listener;
            }
            Err(error) if is_late(&error) => "no interface has that address".to_owned(),
            Err(error) => error.to_string(),
        };
        let message = format!("waiting to serve metrics at {address}: {reason}");
        if message != last_message {
            overview.set_metrics_error(Some(message.clone()));
            tracing::warn!("{message}");
            last_message = message;
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Answers one request and closes, so that an idle client keeps none of the few places.
async fn answer(client: TcpStream, overview: Arc<Overview>) -> io::Result<()> {
    let service = service_fn(move |request| {
        std::future::ready(Ok::<_, Infallible>(respond(&request, &overview)))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(client), service);
    connection.await.map_err(io::Error::other)
}

fn respond(request: &Request<Incoming>, overview: &Overview) -> Response<Full<Bytes>> {
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    if !is_read || !matches!(request.uri().path(), "/metrics" | "/") {
        return response(StatusCode::NOT_FOUND, PLAIN_TEXT, "GET /metrics\n".into());
    }
    match metrics::render(overview.snapshot()) {
        Ok(body) => response(StatusCode::OK, OPENMETRICS, body),
        Err(error) => response(StatusCode::INTERNAL_SERVER_ERROR, PLAIN_TEXT, error.to_string()),
    }
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
