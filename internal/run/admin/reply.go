package admin

import (
	"encoding/json"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// apiHeader marks the API's replies. Without it, a purge sent to the wrong port
// could take an origin's 200 for success.
const apiHeader = "Covey-Api"

// errorReply is the body of every refusal.
type errorReply struct {
	Error string `json:"error"`
}

func writeError(w http.ResponseWriter, code int, message string) {
	writeJSON(w, code, errorReply{message})
}

// writeNodeError tells the caller's mistakes from the cluster's troubles.
func writeNodeError(w http.ResponseWriter, err error) {
	cause, code := status.Convert(err), http.StatusServiceUnavailable
	if cause.Code() == codes.InvalidArgument {
		code = http.StatusBadRequest
	}
	writeError(w, code, cause.Message())
}

func writeJSON[T errorReply | Status | Top | Listing | WarmReply | Explanation | PurgeResult | DrainResult](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set(apiHeader, "v1")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // fails only when the client has gone
}

// convert maps a list. Like list, it never returns nil, which would be null in JSON.
func convert[From, To any](items []From, one func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = one(item)
	}
	return converted
}

func list(items []string) []string { return append([]string{}, items...) }
