package chromium

import (
	"context"
	"encoding/json"
	"fmt"
)

// Tab is a first-time visitor: it has a cache, cookies and connections of its own.
type Tab struct {
	browser          *Browser
	context, session string
	loaded           chan struct{}
}

// NewTab opens a blank tab.
func (b *Browser) NewTab(ctx context.Context) (*Tab, error) {
	var ids struct{ BrowserContextID, TargetID, SessionID string }
	err := b.call(ctx, "", "Target.createBrowserContext", params{}, &ids)
	if err == nil {
		err = b.call(ctx, "", "Target.createTarget", params{"url": "about:blank", "browserContextId": ids.BrowserContextID}, &ids)
	}
	if err == nil {
		err = b.call(ctx, "", "Target.attachToTarget", params{"targetId": ids.TargetID, "flatten": true}, &ids)
	}
	if err != nil {
		return nil, err
	}
	t := &Tab{browser: b, context: ids.BrowserContextID, session: ids.SessionID, loaded: make(chan struct{}, 1)}
	b.mu.Lock()
	b.loads[t.session] = t.loaded
	b.mu.Unlock()
	// Otherwise the blank page's load could be taken for the first navigation's.
	const blankLoaded = `new Promise(done => document.readyState == "complete" ? done(true) : onload = () => setTimeout(done, 0, true))`
	if err := t.Evaluate(ctx, blankLoaded, new(bool)); err != nil {
		return nil, err
	}
	return t, b.call(ctx, t.session, "Page.enable", params{}, nil)
}

// Navigate loads a URL, and waits for its load event.
func (t *Tab) Navigate(ctx context.Context, url string) error {
	var reply struct{ ErrorText string }
	if err := t.browser.call(ctx, t.session, "Page.navigate", params{"url": url}, &reply); err != nil {
		return err
	}
	if reply.ErrorText != "" {
		return fmt.Errorf("%s: %s", url, reply.ErrorText)
	}
	select {
	case <-t.loaded:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%s did not finish loading: %w", url, ctx.Err())
	}
}

// Evaluate runs JavaScript in the page, waits for it if it is a promise, and
// decodes its value into result as JSON.
func (t *Tab) Evaluate(ctx context.Context, expression string, result any) error {
	var reply struct {
		Result           struct{ Value json.RawMessage }
		ExceptionDetails *struct{ Exception struct{ Description string } }
	}
	arguments := params{"expression": expression, "awaitPromise": true, "returnByValue": true}
	if err := t.browser.call(ctx, t.session, "Runtime.evaluate", arguments, &reply); err != nil {
		return err
	}
	if thrown := reply.ExceptionDetails; thrown != nil {
		return fmt.Errorf("the script threw %s", thrown.Exception.Description)
	}
	if reply.Result.Value == nil {
		return nil
	}
	return json.Unmarshal(reply.Result.Value, result)
}

// Close closes the tab and its connections.
func (t *Tab) Close(ctx context.Context) error {
	t.browser.mu.Lock()
	delete(t.browser.loads, t.session)
	t.browser.mu.Unlock()
	return t.browser.call(ctx, "", "Target.disposeBrowserContext", params{"browserContextId": t.context}, nil)
}
