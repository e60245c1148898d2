package httpcache

import "strings"

// SignsInConnection reports whether a request has credentials that, as with NTLM, sign in the connection that carries
// them. The origin then takes every later request on it for that user's (RFC 4559 §6).
func SignsInConnection(request Fields) bool {
	named, _ := connectionScheme(Value(request, "Authorization"))
	return named
}

// ContinuesSignIn reports whether a 401 is a step of such a sign-in, to be answered on the same connection.
func ContinuesSignIn(response Fields) bool {
	_, withToken := connectionScheme(Value(response, "Www-Authenticate"))
	return withToken
}

// connectionScheme ignores quotes, so that none can hide a scheme.
func connectionScheme(list string) (named, withToken bool) {
	for list != "" {
		var member string
		member, list, _ = strings.Cut(list, ",")
		member = strings.TrimSpace(member)
		for _, scheme := range [...]string{"NTLM", "Negotiate", "Nego2", "Kerberos"} {
			if len(member) >= len(scheme) && strings.EqualFold(member[:len(scheme)], scheme) {
				named, withToken = true, withToken || len(member) > len(scheme)
			}
		}
	}
	return named, withToken
}
