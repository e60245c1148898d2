package shield

import (
	"context"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// maxData is the most of a body that one message has.
const maxData = 128 << 10

// RefusedBehind is the value of peer.RefusedField from an edge that lacks a purge.
const RefusedBehind = "behind"

var (
	errStarting = status.Error(codes.Unavailable, "the shield's edge is starting")
	errBehind   = status.Error(codes.Aborted, "it lacks a purge that this edge has had")
)

// A Handler answers another region's request. That has the fields of a peer's, and its terms.
type Handler func(w http.ResponseWriter, r *http.Request)

// TermsOf reads what peer.Hop has as text. Terms that cannot be read have no position, so no copy meets them.
func TermsOf(text string) *api.FetchTerms {
	terms := new(api.FetchTerms)
	if encoded, err := base64.RawStdEncoding.DecodeString(text); err != nil || proto.Unmarshal(encoded, terms) != nil {
		return new(api.FetchTerms)
	}
	return terms
}

type service struct {
	api.UnimplementedShieldServiceServer
	s *Shields
}

func (v service) admit(region string) error {
	if !v.s.started.Load() {
		return errStarting
	}
	return v.s.node.World.Admit(region)
}

func (v service) CheckShield(ctx context.Context, in *api.CheckShieldRequest) (*api.CheckShieldResponse, error) {
	if err := v.admit(in.Region); err != nil {
		return nil, err
	}
	if !v.s.node.CatchUp(ctx, in.Position) {
		return nil, errBehind
	}
	return new(api.CheckShieldResponse), nil
}

func (v service) Fetch(in *api.FetchRequest, stream api.ShieldService_FetchServer) error {
	arrived := store.Now()
	if err := v.admit(in.Region); err != nil {
		return err
	}
	terms, err := proto.Marshal(in.Terms)
	if err != nil || len(terms) == 0 || !strings.HasPrefix(string(in.Target), "/") {
		return status.Error(codes.InvalidArgument, "a fetch needs terms, and a target that begins with /")
	}
	r := &http.Request{
		Method: http.MethodGet, Host: string(in.Host), RequestURI: string(in.Target), Header: headerOf(in.Header),
		Proto: "HTTP/2.0", ProtoMajor: 2, Body: http.NoBody,
	}
	peer.DropFields(r.Header)
	for name, value := range (peer.Hop{Scheme: in.Scheme, Client: in.Client, Page: in.Page, Terms: base64.RawStdEncoding.EncodeToString(terms)}).Fields() {
		r.Header[name] = []string{value}
	}
	return answer(v.s.node.World, v.s.log, stream, func(out *sender[api.FetchResponse]) error {
		w := &writer{out: out, header: http.Header{}, arrived: arrived}
		v.s.handler(w, r.WithContext(stream.Context()))
		return w.finish()
	})
}

// A writer sends a response to another region. It turns what the steps say in the cluster's own fields into messages.
type writer struct {
	out     *sender[api.FetchResponse]
	header  http.Header
	arrived store.Time

	// first waits to share its message with the body's first bytes.
	first *api.FetchResponse
	// bodiless is set for a response of the edge's own, which the caller never sees, and refusal if it is to ask the origin.
	bodiless bool
	refusal  error
}

func (w *writer) Header() http.Header { return w.header }

func (w *writer) WriteHeader(code int) {
	said := func(name string) string { return httpcache.Value(httpcache.Header(w.header), name) }
	switch refusal, failure := said(peer.RefusedField), said(peer.FailedField); {
	case refusal == RefusedBehind:
		w.bodiless, w.refusal = true, errBehind
	case refusal != "", failure == peer.OriginUnreachable:
		w.bodiless, w.refusal = true, status.Error(codes.FailedPrecondition, "the shield refused: "+refusal+failure)
	case failure == peer.OriginTimeout:
		w.bodiless, w.first = true, &api.FetchResponse{Failure: api.OriginFailure_ORIGIN_FAILURE_TIMEOUT}
	case failure != "":
		w.bodiless, w.first = true, &api.FetchResponse{Failure: api.OriginFailure_ORIGIN_FAILURE_BROKEN}
	default:
		head := &api.ResponseHead{Status: uint32(code), Shared: said(peer.SharedField) != "", Unframed: said(peer.UnframedField) != ""}
		if age, err := strconv.ParseInt(said(peer.AgeField), 10, 64); err == nil {
			head.BirthNanos = new(int64(store.Now().Sub(w.arrived) - time.Duration(age)))
		}
		for _, line := range linesOf(w.header) {
			if !strings.HasPrefix(line.Name, peer.Prefix) || line.Name == httpcache.TagsField {
				head.Header = append(head.Header, line)
			}
		}
		w.first = &api.FetchResponse{Head: head}
	}
	if code < http.StatusOK {
		_ = w.FlushError() // The final response fails too.
	} else if w.first != nil {
		w.first.Account = said(peer.AccountField)
	}
}

func (w *writer) Write(p []byte) (n int, _ error) {
	for n < len(p) && !w.bodiless {
		m := w.first
		if w.first = nil; m == nil {
			m = new(api.FetchResponse)
		}
		m.Data = p[n:min(n+maxData, len(p))]
		if err := w.out.send(m); err != nil {
			return n, err
		}
		n += len(m.Data)
	}
	return len(p), nil
}

// FlushError is for http.ResponseController.
func (w *writer) FlushError() error {
	m := w.first
	if w.first = nil; m == nil {
		return nil
	}
	return w.out.send(m)
}

func (w *writer) finish() error {
	if w.refusal != nil {
		return w.refusal
	}
	trailer := http.Header{}
	for name, lines := range w.header {
		if name, isTrailer := strings.CutPrefix(name, http.TrailerPrefix); isTrailer {
			trailer[name] = lines
		}
	}
	if err := w.FlushError(); err != nil || len(trailer) == 0 {
		return err
	}
	return w.out.send(&api.FetchResponse{Trailer: linesOf(trailer)})
}
