package test

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"
)

func TestServiceMonitorReachesEveryNodeWithTheToken(t *testing.T) {
	var m manifests
	var monitor struct {
		Spec struct {
			Selector  meta.LabelSelector
			Endpoints []struct {
				Port          string
				Authorization struct{ Credentials core.SecretKeySelector }
			}
		}
	}
	for document := range strings.SplitSeq(run(t, cmp.Or(os.Getenv("KUSTOMIZE"), "kustomize"), "build", "testdata/monitored"), "\n---\n") {
		if strings.Contains(document, "kind: ServiceMonitor") {
			must(t, yaml.Unmarshal([]byte(document), &monitor))
			continue
		}
		object, err := decode(document)
		must(t, err)
		m = append(m, object)
	}
	services := slices.DeleteFunc(all[*core.Service](t, m), func(s *core.Service) bool {
		return !labels.SelectorFromSet(monitor.Spec.Selector.MatchLabels).Matches(labels.Set(s.Labels))
	})
	if len(services) != 1 || len(monitor.Spec.Endpoints) != 1 || services[0].Spec.Ports[0].Name != monitor.Spec.Endpoints[0].Port {
		t.Fatalf("%+v selects %v", monitor, services)
	}
	edge, coordinator := m.pods(t)
	for _, pod := range []core.PodTemplateSpec{edge, coordinator} {
		if port(t, pod, services[0].Spec.Ports[0].TargetPort); !labels.SelectorFromSet(services[0].Spec.Selector).Matches(labels.Set(pod.Labels)) {
			t.Errorf("%s is not scraped", pod.Spec.Containers[0].Name)
		}
	}
	token, secret := monitor.Spec.Endpoints[0].Authorization.Credentials, all[*core.Secret](t, m)[0]
	if _, has := secret.Data[token.Key]; !has || token.Name != secret.Name {
		t.Errorf("the token is sought in %+v, and the secret is %s", token, secret.Name)
	}
}
