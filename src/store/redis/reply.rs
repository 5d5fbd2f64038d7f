//! Reading what Redis answers.

pub use fred::types::Resp3Frame as Frame;

use super::fault::Fault;

/// What became of one command. An error that Redis answered with is [`Fault::Refused`].
pub type Reply = Result<Frame, Fault>;

/// The items of a list. Anything else is a list of one.
pub fn items(frame: &Frame) -> &[Frame] {
    match frame {
        Frame::Array { data, .. } => data,
        other => std::slice::from_ref(other),
    }
}

pub fn bytes(frame: &Frame) -> Option<&[u8]> {
    match frame {
        Frame::BlobString { data, .. } | Frame::SimpleString { data, .. } => Some(data),
        _ => None,
    }
}

pub fn integer(frame: &Frame) -> Option<i64> {
    if let Frame::Number { data, .. } = frame { Some(*data) } else { None }
}

/// A string, or a number as text. Nothing is the empty text.
pub fn text(frame: &Frame) -> Option<String> {
    match frame {
        Frame::Number { data, .. } => Some(data.to_string()),
        Frame::Null => Some(String::new()),
        other => bytes(other).map(|bytes| String::from_utf8_lossy(bytes).into()),
    }
}
