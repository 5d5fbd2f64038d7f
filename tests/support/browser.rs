//! Chromium, driven through its DevTools protocol on a pair of pipes.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{tool, wait_until};

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Value,
    calls: u64,
    _profile: TempDir,
}

impl Browser {
    /// It can reach only 127.0.0.1.
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut child = tool("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"])
            .args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"])
            .args(["--disable-background-networking", "--no-proxy-server"])
            .args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
            .args([
                "--remote-debugging-pipe",
                &format!("--user-data-dir={}", profile.path().display()),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser =
            Self { child, answers, session: Value::Null, calls: 0, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = browser.call("Target.attachToTarget", attach)["sessionId"].take();
        browser.go(url);
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if !self.session.is_null() {
            call["sessionId"] = self.session.clone();
        }
        write!(self.child.stdin.as_ref().unwrap(), "{call}\0").unwrap();
        loop {
            let mut message = Vec::new();
            self.answers.read_until(0, &mut message).unwrap();
            assert!(message.pop().is_some(), "Chromium has ended; tests/run installs it");
            let mut answer: Value = serde_json::from_slice(&message).unwrap();
            if answer["id"] == self.calls {
                return answer["result"].take();
            }
        }
    }

    pub fn go(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url}));
        wait_until("the page has loaded", || {
            self.eval("[location.href, document.readyState]") == json!([url, "complete"])
        });
    }

    pub fn eval(&mut self, script: &str) -> Value {
        let params = json!({"expression": script, "returnByValue": true, "awaitPromise": true});
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// What a reader sees in the element with that id, with one space between words.
    pub fn text(&mut self, id: &str) -> String {
        let text = self.eval(&format!("document.getElementById('{id}').innerText"));
        text.as_str().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    }

    pub fn wait_for(&mut self, id: &str, text: &str) {
        wait_until(&format!("#{id} shows {text:?}"), || self.text(id).contains(text));
    }

    /// Presses Tab until the focus is on what `selector` matches.
    pub fn tab_to(&mut self, selector: &str) {
        let is_there = format!("document.activeElement.matches('{selector}')");
        let found = (0..80).any(|_| {
            self.press("Tab", 9, "");
            self.eval(&is_there) == true
        });
        assert!(found, "the keyboard does not reach {selector}");
    }

    /// Types `text` over what the field holds, if it is one, and presses Enter.
    pub fn enter(&mut self, selector: &str, text: &str) {
        self.tab_to(selector);
        if !text.is_empty() {
            self.call("Input.insertText", json!({"text": text}));
        }
        self.press("Enter", 13, "\r");
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text});
            self.call("Input.dispatchKeyEvent", event);
        }
    }
}

impl Drop for Browser {
    /// It exits when its pipe closes, which `wait` does.
    fn drop(&mut self) {
        _ = self.child.wait();
    }
}
