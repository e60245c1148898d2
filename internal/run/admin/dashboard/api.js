// Calls the JSON API. The token travels in a header and never in a cookie, so
// no other site can make the browser send it.

const tokenKey = "covey-admin-token";

export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;
export const setToken = (token) => sessionStorage.setItem(tokenKey, token);

// call resolves to the reply's fields and its HTTP code, 0 if there was none.
export async function call(route, body) {
  try {
    const response = await fetch(`api/v1/${route}`, {
      method: body ? "POST" : "GET",
      body: body && JSON.stringify(body),
      headers: hasToken() ? { Authorization: bearer() } : {},
      signal: AbortSignal.timeout(body ? 70000 : 10000),
    });
    return { ...(await response.json()), code: response.status };
  } catch {
    return { code: 0, error: "the node does not answer" };
  }
}

// A header takes bytes, not text.
const bearer = () => `Bearer ${String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(tokenKey)))}`;
