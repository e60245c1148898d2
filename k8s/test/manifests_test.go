package test

import (
	"cmp"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	apps "k8s.io/api/apps/v1"
	autoscaling "k8s.io/api/autoscaling/v2"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"
)

type manifests []runtime.Object

func run(t *testing.T, name string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func decode(document string) (runtime.Object, error) {
	scheme := runtime.NewScheme()
	groups := runtime.NewSchemeBuilder(apps.AddToScheme, autoscaling.AddToScheme, core.AddToScheme, networking.AddToScheme, policy.AddToScheme)
	if err := groups.AddToScheme(scheme); err != nil {
		return nil, err
	}
	object, _, err := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer().Decode([]byte(document), nil, nil)
	return object, err
}

func build(t *testing.T, dir string) manifests {
	t.Helper()
	var m manifests
	for document := range strings.SplitSeq(run(t, cmp.Or(os.Getenv("KUSTOMIZE"), "kustomize"), "build", dir), "\n---\n") {
		object, err := decode(document)
		if err != nil {
			t.Fatalf("%v in\n%s", err, document)
		}
		m = append(m, object)
	}
	return m
}

func all[T runtime.Object](t *testing.T, m manifests) (found []T) {
	t.Helper()
	for _, object := range m {
		if typed, ok := object.(T); ok {
			found = append(found, typed)
		}
	}
	if len(found) == 0 {
		t.Fatalf("no %T among the manifests", *new(T))
	}
	return found
}

// workload returns the Deployment or StatefulSet of a name, and its pod.
func (m manifests) workload(t *testing.T, name string) (runtime.Object, core.PodTemplateSpec) {
	t.Helper()
	for _, object := range m {
		if d, is := object.(*apps.Deployment); is && d.Name == name {
			return d, d.Spec.Template
		} else if s, is := object.(*apps.StatefulSet); is && s.Name == name {
			return s, s.Spec.Template
		}
	}
	t.Fatalf("no %s among the manifests", name)
	return nil, core.PodTemplateSpec{}
}

func (m manifests) pods(t *testing.T) (edge, coordinator core.PodTemplateSpec) {
	_, edge = m.workload(t, "covey-edge")
	return edge, m.coordinators(t).Spec.Template
}

func (m manifests) coordinators(t *testing.T) *apps.StatefulSet {
	set, _ := m.workload(t, "covey-coordinator")
	return set.(*apps.StatefulSet)
}

func port(t *testing.T, pod core.PodTemplateSpec, name intstr.IntOrString) core.ContainerPort {
	t.Helper()
	for _, p := range pod.Spec.Containers[0].Ports {
		if p.Name == name.String() {
			return p
		}
	}
	t.Fatalf("%s has no port %s", pod.Spec.Containers[0].Name, name.String())
	return core.ContainerPort{}
}

var clusters = []string{"base", "ha", "volumes"}

func eachVariant(t *testing.T, test func(t *testing.T, dir string)) {
	for _, variant := range slices.Concat(clusters, []string{"regions/us", "regions/eu"}) {
		t.Run(variant, func(t *testing.T) { test(t, "../"+variant) })
	}
}

func TestDecodingIsStrict(t *testing.T) {
	if _, err := decode("apiVersion: v1\nkind: Service\nspec: {publishNotReadyAddress: true}"); err == nil {
		t.Fatal("a misspelt field passed")
	}
}

func TestServicesReachNamedPorts(t *testing.T) {
	eachVariant(t, func(t *testing.T, dir string) {
		m := build(t, dir)
		edge, coordinator := m.pods(t)
		for _, service := range all[*core.Service](t, m) {
			pods := slices.DeleteFunc([]core.PodTemplateSpec{edge, coordinator}, func(pod core.PodTemplateSpec) bool {
				return !labels.SelectorFromSet(service.Spec.Selector).Matches(labels.Set(pod.Labels))
			})
			headless := service.Spec.ClusterIP == core.ClusterIPNone
			if len(pods) == 0 || headless && (len(pods) != 2 || !service.Spec.PublishNotReadyAddresses) {
				t.Errorf("%s selects %d roles; gossip must find both, ready or not", service.Name, len(pods))
			}
			for _, pod := range pods {
				for _, p := range service.Spec.Ports {
					if got := port(t, pod, p.TargetPort).Protocol; got != p.Protocol {
						t.Errorf("%s sends %q to port %s, which takes %q", service.Name, p.Protocol, p.Name, got)
					}
				}
			}
		}
	})
}

func TestNetworkPolicyAdmitsEachPortAndOnlyClientsFromAnywhere(t *testing.T) {
	eachVariant(t, checkNetworkPolicy)
}

func checkNetworkPolicy(t *testing.T, dir string) {
	m := build(t, dir)
	edge, _ := m.pods(t)
	for _, p := range edge.Spec.Containers[0].Ports {
		admitted, fromAnywhere := false, false
		for _, rule := range all[*networking.NetworkPolicy](t, m)[0].Spec.Ingress {
			if slices.ContainsFunc(rule.Ports, func(allowed networking.NetworkPolicyPort) bool {
				return allowed.Port.IntVal == p.ContainerPort && *cmp.Or(allowed.Protocol, new(core.Protocol)) == p.Protocol
			}) {
				admitted, fromAnywhere = true, fromAnywhere || len(rule.From) == 0
			}
		}
		if public := strings.HasPrefix(p.Name, "http") || strings.HasPrefix(p.Name, "dns") || p.Name == "region"; !admitted || fromAnywhere != public {
			t.Errorf("port %s: admitted %v, from anywhere %v", p.Name, admitted, fromAnywhere)
		}
	}
}

func TestEachDisruptionBudgetCoversOneRole(t *testing.T) {
	m := build(t, "../ha")
	edge, coordinator := m.pods(t)
	for _, budget := range all[*policy.PodDisruptionBudget](t, m) {
		selector, err := meta.LabelSelectorAsSelector(budget.Spec.Selector)
		must(t, err)
		if selector.Matches(labels.Set(edge.Labels)) == selector.Matches(labels.Set(coordinator.Labels)) {
			t.Errorf("%s selects both roles or neither", budget.Name)
		}
	}
}

func TestSettingsFitThePodsLimits(t *testing.T) {
	m := build(t, "../base")
	edge, _ := m.pods(t)
	var settings struct {
		Memory       string `json:"memory"`
		DrainDelay   string `json:"drain_delay"`
		DrainTimeout string `json:"drain_timeout"`
	}
	must(t, yaml.Unmarshal([]byte(all[*core.ConfigMap](t, m)[0].Data["covey.yaml"]), &settings))

	memory := resource.MustParse(strings.TrimSuffix(settings.Memory, "B"))
	if limit := edge.Spec.Containers[0].Resources.Limits.Memory(); limit.Value() < memory.Value()*3/2 {
		t.Errorf("the limit of %s is less than 1.5 times memory, %s", limit, settings.Memory)
	}
	drain, err := time.ParseDuration(settings.DrainDelay + settings.DrainTimeout)
	must(t, err)
	const slowestBalancer = 24 * time.Second
	sleep := time.Duration(edge.Spec.Containers[0].Lifecycle.PreStop.Sleep.Seconds) * time.Second
	if drain += sleep; sleep <= slowestBalancer {
		t.Errorf("a terminating pod is ready for only %s", sleep)
	}
	if grace := time.Duration(*edge.Spec.TerminationGracePeriodSeconds) * time.Second; grace <= drain {
		t.Errorf("a drain of %s outlasts the grace period of %s", drain, grace)
	}
}

func TestAutoscalerFindsTheEdges(t *testing.T) {
	eachVariant(t, func(t *testing.T, dir string) {
		m := build(t, dir)
		target := all[*autoscaling.HorizontalPodAutoscaler](t, m)[0].Spec.ScaleTargetRef
		if edges, _ := m.workload(t, target.Name); edges.GetObjectKind().GroupVersionKind().Kind != target.Kind {
			t.Errorf("the autoscaler looks for a %s, and the edges are a %T", target.Kind, edges)
		}
	})
}

func TestEdgesKeepTheirVolumes(t *testing.T) {
	m := build(t, "../volumes")
	edges, pod := m.workload(t, "covey-edge")
	set, is := edges.(*apps.StatefulSet)
	if !is || len(set.Spec.VolumeClaimTemplates) != 1 || set.Spec.ServiceName != m.coordinators(t).Spec.ServiceName {
		t.Fatalf("the edges are no StatefulSet with a claim, under the gossip service: %+v", edges)
	}
	var settings struct {
		DataDir string `json:"data_dir"`
	}
	configMap := all[*core.ConfigMap](t, m)[0]
	must(t, yaml.Unmarshal([]byte(configMap.Data["covey.yaml"]), &settings))
	claim, container := set.Spec.VolumeClaimTemplates[0], pod.Spec.Containers[0]
	if !slices.ContainsFunc(container.VolumeMounts, func(m core.VolumeMount) bool { return m.Name == claim.Name && m.MountPath == settings.DataDir }) {
		t.Errorf("the claim is not mounted at %s", settings.DataDir)
	}
	for _, volume := range pod.Spec.Volumes {
		if volume.Name == claim.Name || volume.ConfigMap != nil && volume.ConfigMap.Name != configMap.Name {
			t.Errorf("the volume %s has the claim's name, or has lost its config map", volume.Name)
		}
	}
	i := slices.IndexFunc(container.Env, func(v core.EnvVar) bool { return v.Name == "COVEY_DISK" })
	if i < 0 {
		t.Fatal("the edges do not know their claims' size")
	}
	if disk, size := resource.MustParse(strings.TrimSuffix(container.Env[i].Value, "B")), claim.Spec.Resources.Requests.Storage(); disk.Value() > size.Value()/5*4 {
		t.Errorf("a disk tier of %s leaves less than a fifth of %s free", &disk, size)
	}
}
