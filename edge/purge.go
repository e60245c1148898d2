package edge

import (
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/apppurge"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// resemblesPurge is false for nearly every request, and says so at once.
func resemblesPurge(q *request.Request) bool {
	return apppurge.Resembles(q.Method, q.Target) && !q.FromPeer && !q.Included
}

func (x *exchange) isPurge() bool {
	return resemblesPurge(&x.Request) && apppurge.Claims(x.asPurge(), x.Settings.Sites)
}

func (x *exchange) asPurge() apppurge.Request {
	return apppurge.Request{
		Method: x.Method, Host: x.Host, Target: x.Target, Absolute: !strings.HasPrefix(x.r.RequestURI, "/"),
		Header: x.r.Header, Sender: x.CertainClient(x.r.RemoteAddr),
	}
}

// recordPurges does not end when a sender leaves, since the others in the batch still wait.
func (e *Edge) recordPurges(in *api.PurgeRequest) (*api.PurgeResponse, error) {
	return e.cluster.Purge(e.life, in)
}

func (x *exchange) answerPurge(purges []*api.Purge, refusal *apppurge.Refusal) step {
	if refusal != nil {
		x.logFailure("a purge from "+x.Client+" failed", refusal) // Few applications show it themselves.
		return x.refuse(&failure{refusal.Status, "purge", refusal.Reason})
	}
	x.edge.log.Info("purged", "client", x.Client, "method", x.Method, "targets", len(purges), "first", string(purges[0].Value))
	x.Outcome = request.Purged
	return x.sendFailure(&failure{http.StatusOK, "purge", "purged"})
}
