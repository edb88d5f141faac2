notes: { path: /notes, controller: App\Controller::notes }
first: { path: /first, controller: App\Controller::firstNote }
cache: { path: /cache, controller: App\Controller::cache }
file: { path: /file, controller: App\Controller::file }
login: { path: /login, controller: App\Controller::login }
