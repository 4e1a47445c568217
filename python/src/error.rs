//! The codecs' errors as exceptions.

use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::{PyErr, create_exception};
use rqcast::fec;

create_exception!(rqcast, Error, PyValueError, "A parameter or symbol that a codec cannot take.");
create_exception!(
    rqcast,
    NeedMoreSymbols,
    Error,
    "The symbols so far do not determine the data. None of them is lost: push more."
);
create_exception!(
    rqcast,
    TooCostly,
    Error,
    "These symbols cost too much to decode. Push others, or raise the work limit."
);

pub(crate) fn exception(error: fec::Error) -> PyErr {
    let message = error.to_string();
    match error {
        fec::Error::NeedMoreSymbols => NeedMoreSymbols::new_err(message),
        fec::Error::TooCostly => TooCostly::new_err(message),
        fec::Error::OutOfMemory => PyMemoryError::new_err(message),
        _ => Error::new_err(message),
    }
}
