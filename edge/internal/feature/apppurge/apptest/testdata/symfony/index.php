<?php
// A shared page around a shared menu and a private greeting, by Symfony's own ESI classes.
use Symfony\Component\EventDispatcher\EventDispatcher;
use Symfony\Component\HttpFoundation\{Cookie, Request, RequestStack, Response};
use Symfony\Component\HttpKernel\{HttpKernel, UriSigner};
use Symfony\Component\HttpKernel\Controller\{ControllerReference, ControllerResolver};
use Symfony\Component\HttpKernel\EventListener\{FragmentListener, ResponseListener, SurrogateListener};
use Symfony\Component\HttpKernel\Fragment\{EsiFragmentRenderer, InlineFragmentRenderer};
use Symfony\Component\HttpKernel\HttpCache\Esi;

require 'Symfony/Component/HttpKernel/autoload.php';

// Each rendering has a mark of its own, which shows what came from a cache.
function shared(string $text, array $headers = []): Response {
	return (new Response($text, 200, $headers))->setSharedMaxAge(600)->setEtag(md5($text));
}

function page(Request $request): Response {
	global $renderer;
	$include = fn ($what, array $options = []) => $renderer->render($what, $request, $options)->getContent();
	return shared('<main>page ' . uniqid() . '</main>'
		. $include(new ControllerReference('menu', ['depth' => 2]), ['comment' => 'the menu'])
		. $include(new ControllerReference('greeting'))
		. $include('/missing', ['ignore_errors' => true])
		. $include('/missing', ['alt' => '/spare']));
}

function menu(int $depth): Response {
	return shared('<nav>menu ' . uniqid() . " of depth $depth</nav>", ['X-Cache-Tags' => 'menu,layout']);
}

function greeting(Request $request): Response {
	return new Response('Hello, ' . $request->cookies->get('visit', 'guest'));
}

function login(): Response {
	$response = new Response();
	$response->headers->setCookie(new Cookie('visit', 'customer'));
	return $response;
}

$esi = new Esi();
$signer = new UriSigner('a secret');
$events = new EventDispatcher();
$events->addSubscriber(new FragmentListener($signer));
$events->addSubscriber(new SurrogateListener($esi));
$events->addSubscriber(new ResponseListener('UTF-8'));
$kernel = new HttpKernel($events, new ControllerResolver(), new RequestStack());
$renderer = new EsiFragmentRenderer($esi, new InlineFragmentRenderer($kernel, $events), $signer);

$request = Request::createFromGlobals();
$routes = ['/' => 'page', '/login' => 'login', '/spare' => fn () => shared('<footer>spare</footer>'), '/missing' => fn () => new Response('', 404)];
if (isset($routes[$request->getPathInfo()])) {
	$request->attributes->set('_controller', $routes[$request->getPathInfo()]);
}
$kernel->handle($request)->send();
